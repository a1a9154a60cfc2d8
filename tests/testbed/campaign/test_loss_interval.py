"""The interval of a counted loss, against modems that are simulated sample by sample."""

import numpy as np
import pytest
from scipy import stats
from scipy.ndimage import maximum_filter1d

from fsoharq.core import Channel, Recording
from fsoharq.core.outage.bursts import burst_loss_interval, independent_time_s, relock_time_s
from fsoharq.core.outage.process import smooth_fades
from fsoharq.testbed.planning.campaign import PlaybackPlan, PlayedChannel, Stretch, pack, unpack
from fsoharq.testbed.results.campaign import count_of

STEP_S, SAMPLES = 1e-4, 20_000


def lost_time(faint, relock_samples):
    size = relock_samples + 1
    return maximum_filter1d(faint, size, origin=(size - 1) // 2, mode="wrap")


@pytest.fixture(scope="module")
def stretches():
    """Sixty stretches of 2 s, each of 200 coherence times, cut from one long process."""
    fades = smooth_fades(Channel(2.296, 1.822, 4), 0.01, 60 * SAMPLES, seed=2)
    assert fades.interval_s == STEP_S
    return fades.in_order.reshape(-1, SAMPLES)


@pytest.mark.parametrize(
    ("share", "relock_s", "stated"),
    [(0.5, 0, True), (0.04, 0.02, True), (0.04, 0.05, False), (0.002, 0.05, False)],
)
def test_it_holds_the_long_run_loss_where_a_binomial_one_does_not(
    stretches, share, relock_s, stated
):
    sensitivity = np.quantile(stretches, share)
    lost = lost_time(stretches.ravel() < sensitivity, round(relock_s / STEP_S))
    nothing = Stretch(1, None, 0, 0)
    plan = PlaybackPlan(0, 1, 2, sensitivity if stated else None, 1, 0, 1, 0, 1e3, nothing)
    counts = []
    for fades, frames in zip(stretches, lost.reshape(stretches.shape), strict=True):
        independent_s = independent_time_s(Recording.in_time(fades, STEP_S, 100))
        channel = PlayedChannel("", {}, (), STEP_S, SAMPLES, independent_s)
        counts.append(count_of(plan, channel, fades, (0, 0, 2), (SAMPLES, frames.sum()), None))
    low, high, losses = np.array([(each.low, each.high, each.lost) for each in counts]).T
    assert np.mean((low <= lost.mean()) & (lost.mean() <= high)) >= 0.93
    assert np.mean(high - low) < 2 * 3.92 * np.std(losses / SAMPLES)
    binomial = stats.binom.interval(0.95, SAMPLES, lost.mean())
    assert np.mean((binomial[0] <= losses) & (losses <= binomial[1])) < 0.3


def test_with_every_frame_independent_it_is_clopper_and_pearsons():
    for lost in (0, 7, 100):
        exact = stats.binomtest(lost, 100).proportion_ci()
        assert burst_loss_interval(100, lost, 1e15) == pytest.approx(tuple(exact))


def test_a_count_over_a_few_fades_has_an_interval_from_zero():
    low, high = burst_loss_interval(2000, 3, 2.0)
    assert low == 0
    assert high == pytest.approx(1 - 0.025**0.5, rel=0.01)  # of two trials with no loss


@pytest.mark.parametrize("samples", [0, 30, 700])
def test_the_time_to_lock_again_is_found_from_the_loss(stretches, samples):
    faint = np.roll(
        stretches[0] < 0.1, -int(stretches[0].argmin())
    )  # A fade spans the period's end.
    loss = lost_time(faint, samples).mean()
    assert relock_time_s(faint, STEP_S, loss) == pytest.approx(samples * STEP_S, abs=1e-9)


def test_stored_fades_keep_their_levels_in_about_a_byte_a_sample(stretches):
    fades = np.r_[stretches[:5].ravel(), 0.0, 1e4]
    restored = unpack(packed := pack(fades))
    assert np.abs(10 * np.log10(restored[:-2] / fades[:-2])).max() <= 0.005001
    assert restored[-2:] == pytest.approx([0, 1e4], abs=1e-6)
    assert len(packed) < 1.3 * fades.size
