import math
import re
import tomllib

import numpy as np
import pytest
from traces import correlated_fades, independent_fades

from fsoharq.calibration.fit.fitted import channel_table, fit_trace
from fsoharq.calibration.fit.likelihood import Likelihood, histogram_of, log_unit_level
from fsoharq.calibration.fit.recording import recording_of
from fsoharq.calibration.tables import Trace
from fsoharq.core import Channel
from fsoharq.errors import InputError

MODERATE = (2.296, 1.822, 4)
FADES = independent_fades(*MODERATE, 200_000, 0)


def warnings_of(values, interval_s=None):
    return " ".join(fit_trace(Trace(values, interval_s)).warnings)


def error_of(fit, truth, least=1e-3):
    """The largest relative error of the fitted CDF, at equal mean power."""
    shares = np.geomspace(least, 0.999, 30)
    z = Channel(*truth).ppf(shares) * (1 + truth[2] ** -2) / (1 + fit.xi**-2)
    return np.abs(fit.channel.cdf(z) / shares - 1).max()


@pytest.mark.parametrize("truth", [MODERATE, (1.1, 0.5, 3), (300, 200, 1), (9e3, 4e3, 90)])
def test_the_likelihood_is_the_channels_and_its_slopes_are_its_own(truth):
    alpha, beta, xi = truth
    ordered = np.sort(independent_fades(*truth, 20_000, 0))
    likelihood = Likelihood(histogram_of(ordered, 0))
    shape = [math.log(1 / alpha + 1 / beta), ((alpha - beta) / (alpha + beta)) ** 2, xi**-2]
    theta = np.array([np.log(ordered).mean(), *shape])
    probability, slopes = likelihood.bins(theta)
    z = likelihood.histogram.edges / math.exp(log_unit_level(theta))
    assert np.cumsum(probability)[:-1] == pytest.approx(Channel(*truth).cdf(z), rel=1e-5)
    spread = likelihood.histogram.log_spread
    for slope, step in zip(slopes.T, 1e-4 * np.diag([spread, 1, 1, spread]), strict=True):
        change = likelihood.bins(theta + step)[0] - likelihood.bins(theta - step)[0]
        tolerance = 1e-3 * np.abs(slope).max() + 1e-7
        assert slope == pytest.approx(change / (2 * step.sum()), abs=tolerance)


@pytest.mark.parametrize(
    "truth", [MODERATE, (2.064, 1.342, 4), (4.2, 1.4, 1.1), (11.6, 10.1, 2), (60, 40, math.inf)]
)
def test_the_fitted_cdf_is_within_10_percent_from_1e_3_up(truth):
    fit = fit_trace(Trace(independent_fades(*truth, 200_000, 0)))
    assert error_of(fit, truth) < 0.1
    assert not any(fit.tail.differs)
    assert "drifts" not in " ".join(fit.warnings)


def test_strong_pointing_error_is_found_with_the_level_of_z_1():
    fit = fit_trace(Trace(3e-6 * independent_fades(11.6, 10.1, 1, 200_000, 0)))
    assert fit.xi == pytest.approx(1, rel=0.02)
    assert fit.unit_level == pytest.approx(3e-6, rel=0.02)
    assert fit.warnings == ()
    table = channel_table(fit)
    expected = {"alpha": fit.alpha, "beta": fit.beta, "xi": fit.xi}
    assert tomllib.loads(table)["channel"] == pytest.approx(expected, rel=1e-4)
    assert f"plus {20 * math.log10(fit.unit_level / fit.mean):.1f}" in table


def test_weak_pointing_error_cannot_be_told_from_turbulence():
    fit = fit_trace(Trace(FADES))
    assert tomllib.loads(channel_table(fit))["channel"]["xi"] == math.inf
    assert "cannot be told from turbulence" in fit.warnings[0]
    # (α, β + 1, ξ² = β) is the same distribution as (α, β) with no pointing error.
    assert fit.xi_interval[0] < math.sqrt(fit.beta)
    assert fit.alpha_interval[1] > fit.beta + 1
    exact = (1 + 1 / 2.296) * (1 + 1 / 1.822) * 17**2 / (16 * 18) - 1
    assert fit.scintillation_interval[0] < exact < fit.scintillation_interval[1] < 1.04 * exact


@pytest.fixture(scope="module")
def plain():
    return fit_trace(Trace(FADES[:20_000]))


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1e30])
def test_units_do_not_matter(plain, scale):
    scaled = fit_trace(Trace(FADES[:20_000] * scale))
    assert (scaled.alpha, scaled.beta) == pytest.approx((plain.alpha, plain.beta), rel=1e-4)


def test_repeating_each_sample_adds_no_certainty():
    values = independent_fades(11.6, 10.1, 1, 10_000, 0)
    once, repeated = fit_trace(Trace(values)), fit_trace(Trace(np.repeat(values, 20), 1e-3))
    assert repeated.effective_samples == pytest.approx(10_000, rel=0.15)
    for name in ("xi_interval", "scintillation_interval"):
        width = np.ptp(getattr(once, name))
        assert np.ptp(getattr(repeated, name)) == pytest.approx(width, rel=0.3)
    # The autocovariance is a triangle 20 samples wide.
    assert repeated.coherence_time_s == pytest.approx(0.02 * (1 - 1 / math.e), rel=0.03)


def test_intervals_cover_the_truth_on_correlated_traces():
    truth, hits, alarms = (4, 1.9, 0.7), 0, 0
    for seed in range(12):
        fit = fit_trace(Trace(correlated_fades(*truth, 60_000, 10, seed)))
        intervals = (fit.alpha_interval, fit.beta_interval, fit.xi_interval)
        hits += all(a <= value <= b for value, (a, b) in zip(truth, intervals, strict=True))
        alarms += any(fit.tail.differs) or "drifts" in " ".join(fit.warnings)
    assert hits >= 11
    assert alarms <= 1


def test_drift_is_told():
    ramp = np.linspace(0, 1, FADES.size)
    assert "drifts: the mean power" in warnings_of(FADES * 10 ** (0.1 * ramp))
    assert "drifts: the mean power" in warnings_of(
        correlated_fades(*MODERATE, FADES.size, 20, 0) * 10 ** (0.3 * ramp)
    )
    calm = independent_fades(9, 8, 4, 50_000, 0)
    values = np.concatenate([calm / np.median(calm), FADES[:50_000] / np.median(FADES)])
    assert "drifts: the scintillation index" in warnings_of(values)


def test_fades_deeper_than_the_model_are_told():
    values = FADES.copy()
    values[::500] *= 1e-3
    fit = fit_trace(Trace(values))
    assert re.search("deeper than.*Gamma-Gamma", " ".join(fit.warnings))
    below = (values[:, None] < fit.tail.level * values.mean()).mean(axis=0)
    assert fit.tail.measured == pytest.approx(below)


def test_noise_quantisation_and_saturation_are_allowed_for_and_told():
    noisy = FADES + np.random.default_rng(0).normal(0, 0.01, FADES.size)
    fit = fit_trace(Trace(np.minimum(np.round(noisy / 0.02), 255)))
    assert error_of(fit, MODERATE, least=1e-2) < 0.1
    assert "zero or negative" in fit.warnings[0]
    assert "greatest value, 255" in fit.warnings[1]


def test_a_short_or_slowly_sampled_recording_is_told():
    told = warnings_of(FADES[:300], 1e-3)
    assert "worth only" in told
    assert "shorter than the sample interval" in told


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (FADES[:50], "at least 100"),
        (np.ones(500), "no fading"),
        (-FADES[:500], "--invert"),
        (1 + 1e-5 * FADES[:500], "hardly fades"),
        (1.0 + (FADES[:500] > 1), "too few distinct levels"),
    ],
)
def test_what_cannot_be_fitted_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        fit_trace(Trace(values))


def test_a_recording_is_worth_its_independent_samples():
    recording = recording_of(Trace(np.repeat(FADES[:5000], 30)))
    assert recording.samples.mean() == pytest.approx(1)
    assert recording.effective_samples == pytest.approx(5000, rel=0.15)
