import math
import tomllib

import numpy as np
import pytest
from scipy import stats
from traces import gusty_cdf, gusty_fades, independent_fades

from fsoharq.calibration import Trace, channel_table, fit_trace, recommend
from fsoharq.calibration.fit.fitted import estimates
from fsoharq.calibration.fit.recording import tailed_recording_of
from fsoharq.errors import InputError

N = 200_000
UNIFORM = np.random.default_rng(1).random(N)


def best_for(values):
    trace = Trace(values)
    fit = fit_trace(trace)
    return fit, recommend(trace, fit, "trace.npy")


@pytest.mark.parametrize(
    ("law", "keys"),
    [
        (stats.lognorm(0.3), {"model": "lognormal", "sigma": 0.3, "xi": 1.8}),
        (
            stats.exponweib(0.6, 3),
            {"model": "exponentiated-weibull", "alpha": 0.6, "beta": 3, "xi": math.inf},
        ),
        (stats.f(8, 10), {"model": "fisher-snedecor", "a": 4, "b": 5, "xi": math.inf}),
    ],
)
def test_the_model_that_drew_a_trace_is_named_with_its_parameters(law, keys):
    _, best = best_for(law.rvs(N, random_state=0) * UNIFORM ** keys["xi"] ** -2)
    close = {k: v if k == "model" else pytest.approx(v, rel=0.05) for k, v in keys.items()}
    assert tomllib.loads(best.table)["channel"] == close
    assert 25 / N <= best.supported_share < 50 / N


def test_a_tail_that_no_model_has_goes_to_the_recording_and_its_interval_holds_the_truth():
    values = gusty_fades(600_000, 3, 0)
    fit, best = best_for(values)
    assert best.model == "recording-tail"
    assert {each.fault for each in best.candidates[:-1]} == {"too few deep fades"}
    assert "fades deeper" in " ".join(fit.warnings)
    assert best.tail.fitted == pytest.approx(fit.tail.measured, rel=0.3)
    shares = np.array([1e-5, 1e-6, 1e-7])
    low, high = best.channel.interval(shares)
    truth = gusty_cdf(best.channel.ppf(shares) * fit.mean)
    assert ((low < truth) & (truth < high)).all()


def test_the_tails_interval_covers_a_true_power_law_even_where_samples_repeat():
    hits = 0
    for seed in range(60):
        values = np.repeat(np.random.default_rng(seed).random(1500) ** (1 / 2.5), 4)
        tailed = tailed_recording_of(Trace(values))
        low, high = tailed.interval(1e-5)
        hits += low < (tailed.ppf(1e-5) * values.mean()) ** 2.5 < high
    assert hits >= 54


def test_dropouts_are_not_explained_away_by_a_power_law():
    values = independent_fades(11, 10, 3, 50_000, 0)
    values[::500] = 0
    _, best = best_for(values)
    assert (best.model, best.channel.cdf(1e-9)) == ("recording", 0.002)
    with pytest.raises(InputError, match='model = "recording"'):
        tailed_recording_of(Trace(values))


def test_a_shape_that_runs_off_is_infinite():
    fit = fit_trace(
        Trace(
            np.random.default_rng(0).weibull(7, 50_000) ** 0.2
            * stats.gamma(50).ppf(UNIFORM[:50_000])
        )
    )
    assert fit.unbounded == ("alpha",)
    assert estimates(fit)[0][:2] == ("alpha", "infinite")
    table = tomllib.loads(channel_table(fit))["channel"]
    assert (table["alpha"], table["beta"]) == (math.inf, pytest.approx(47, rel=0.05))


def test_a_recording_of_noise_alone_gets_no_tail():
    with pytest.raises(InputError, match="No power law"):
        tailed_recording_of(Trace(UNIFORM[:500] - 0.4))
