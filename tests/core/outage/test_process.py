import math

import numpy as np
import pytest
from moving_fades import MODERATE, gaussian_series, timed_recording
from scipy import stats

from fsoharq.core import Recording, Scenario
from fsoharq.core.outage.process import correlation, fades_at, rough_fades_at
from fsoharq.core.outage.replay import halves
from fsoharq.errors import InputError


@pytest.mark.parametrize("sigma", [0.05, 0.5, 1.0])
def test_the_correlation_of_a_lognormal_process_has_its_closed_form(sigma):
    # z = e^(σg) has the autocorrelation (e^(σ²ρ) − 1)/(e^(σ²) − 1).
    rho = math.log1p(math.expm1(sigma**2) / math.e) / sigma**2
    assert correlation(stats.lognorm(sigma), 2e-3, 2e-3) == pytest.approx(rho, rel=1e-5)
    assert correlation(stats.lognorm(sigma), 2e-3, 6e-3) == pytest.approx(rho**3, rel=1e-4)


def test_the_autocovariance_falls_to_one_over_e_at_the_coherence_time():
    z = rough_fades_at(MODERATE, gaussian_series(correlation(MODERATE, 3, 1), 1_000_000))
    assert np.corrcoef(z[:-3], z[3:])[0, 1] == pytest.approx(1 / math.e, abs=0.008)


def test_the_table_of_fades_follows_the_channel():
    g = np.linspace(-12, 7, 997)
    assert rough_fades_at(MODERATE, g) == pytest.approx(fades_at(MODERATE, g), rel=1e-5)


def test_the_halves_keep_the_order_and_the_scale_of_the_whole():
    whole = timed_recording(1001)
    first, second = halves(whole)
    assert np.array_equal(np.append(first.in_order, second.in_order), whole.in_order)
    assert first.effective_samples == second.effective_samples == whole.effective_samples / 2


@pytest.mark.parametrize(
    ("channel", "timing", "cause"),
    [
        (MODERATE, {"round_interval_s": 1e-3}, "needs the channel's coherence time"),
        (Recording([1, 2, 3]), {"round_interval_s": 1e-3}, "sample rate is known"),
        (timed_recording(1000), {"round_interval_s": 0.02}, "over half of the recording"),
        (timed_recording(1000), {"round_interval_s": 5e-5}, "shorter than the 0.0001 s"),
        (MODERATE, {"round_interval_s": -1, "coherence_time_s": 1}, "round_interval_s must"),
        (MODERATE, {"round_interval_s": 1, "coherence_time_s": 0}, "coherence_time_s must"),
    ],
)
def test_timing_that_cannot_be_played_is_refused(channel, timing, cause):
    with pytest.raises(InputError, match=cause):
        Scenario(channel, **timing)
