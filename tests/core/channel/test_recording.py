import numpy as np
import pytest
from moving_fades import gaussian_series

from fsoharq.calibration import Trace, fit_trace
from fsoharq.calibration.fit.recording import recording_of
from fsoharq.core.channel.gamma_gamma import Fading
from fsoharq.core.channel.recording import Recording
from fsoharq.errors import InputError


def test_z_is_the_sample_over_the_mean_and_noise_below_zero_is_a_total_fade():
    recording = Recording([5e-6, -1e-6, 0, 4e-6])
    assert isinstance(recording, Fading)
    assert recording.samples == pytest.approx([0, 0, 2, 2.5])
    assert recording.cdf([-1, 0, 1e-9, 2.2, np.inf]).tolist() == [0, 0.5, 0.5, 0.75, 1]


@pytest.mark.parametrize("n", [2, 49, 1000, 12_345])
def test_ppf_and_cdf_are_exact_inverses_even_at_the_steps(n):
    recording = Recording(np.random.default_rng(n).exponential(size=n))
    z, steps = recording.samples, np.arange(1, n + 1) / n
    assert np.array_equal(recording.cdf(z), steps)
    assert np.array_equal(recording.ppf(steps), z)
    assert np.array_equal(recording.ppf(np.nextafter(steps[:-1], 1)), z[1:])
    assert recording.ppf(0) == z[0]


def test_shapes_are_kept_and_nonsense_gives_nan():
    recording = Recording([1, 2, 3])
    assert recording.ppf(np.full((2, 3), 0.5)).shape == (2, 3)
    assert isinstance(recording.cdf(1), float)
    assert np.isnan([*recording.ppf([-0.1, 1.1, np.nan]), recording.cdf(np.nan)]).all()


def test_draws_are_seeded_and_even():
    recording = Recording([1, 2, 3])
    draws = recording.rvs(30_000, 1)
    assert np.array_equal(draws, recording.rvs(30_000, np.random.default_rng(1)))
    fades, counts = np.unique(draws, return_counts=True)
    assert fades.tolist() == [0.5, 1, 1.5]
    assert counts == pytest.approx(10_000, abs=350)


def test_round_trip_is_exact():
    recording = Recording(np.random.default_rng(0).normal(1, 1, 999), 123.4)
    again = Recording.from_fades(recording.samples.tolist(), recording.effective_samples)
    assert again.samples.tobytes() == recording.samples.tobytes()
    assert again == recording != Recording.from_fades(recording.samples, 100)
    assert hash(again) == hash(recording)


def test_too_short_goes_by_the_effective_samples():
    samples = np.arange(100_000.0)
    assert Recording(samples).too_short_for(1e-3) is None
    assert "25.0 times as long" in Recording(samples, 1000).too_short_for(1e-3)
    assert "no fade deep enough" in Recording(samples).too_short_for(0)


@pytest.mark.parametrize(
    "arguments", [([],), ([1, np.nan],), ([-1, -2],), ([[1, 2]],), (["a", "b"],), ([1, 2], 3)]
)
def test_bad_samples_are_refused(arguments):
    with pytest.raises(InputError):
        Recording(*arguments)


def test_unsorted_fades_are_refused():
    with pytest.raises(InputError, match="sorted"):
        Recording.from_fades([2, 1], 2)


@pytest.mark.parametrize("interval_s", [None, 1e-3])
def test_a_recording_drifts_and_supports_an_outage_as_its_fit_says(interval_s):
    z = np.exp(0.3 * gaussian_series(0.5, 20_000) + np.linspace(0, 0.1, 20_000))
    trace = Trace(z, interval_s=interval_s)
    fit, recording = fit_trace(trace), recording_of(trace)
    assert any(recording.drift.description in each for each in fit.warnings)
    supported = fit.tail.measured[np.array(fit.tail.fades) >= 25].min()
    assert recording.supported_outage == supported
    assert recording.too_short_for(supported) is None
    assert recording.too_short_for(0.9 * supported)


@pytest.mark.parametrize("effective", [0, 4, "2"])
def test_effective_samples_must_be_a_number_within_the_recordings_size(effective):
    with pytest.raises(InputError, match="effective_samples"):
        Recording([1, 2, 3], effective)
