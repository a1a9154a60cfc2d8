import numpy as np
import pytest
from scipy import stats
from verdicts import MODERATE, aimed, recording

from fsoharq.core.estimation.estimates import Tally, disorder, estimate
from fsoharq.core.estimation.estimators import strong_fades

both = pytest.mark.parametrize("sampling", ["adaptive", "stratified"])


def test_the_limit_is_the_exact_binomial_one_of_the_good_fades():
    x = np.concatenate([np.linspace(-10.1, -9.9, 20), np.linspace(-5, 2, 80)])
    failed = np.array([(x < -10) | (x == 2), x < -10], int)
    good = strong_fades(x, np.ones(100, int), failed)
    assert (good.packets.tolist(), good.failures.tolist()) == ([80, 80], [1, 0])
    assert good.limit() == pytest.approx(
        [stats.binomtest(k, 80).proportion_ci()[1] for k in (1, 0)]
    )


@both
def test_dropouts_are_warned_of_and_lie_under_the_floor(sampling):
    trial = aimed(1e-6, dropout=1e-3)
    for seed in range(3):
        tally = trial.run(seed, 12_000, sampling=sampling)
        measured = estimate(tally, trial.powers_w, 2)
        assert "out of order" in disorder(tally, MODERATE)
        assert 1e-3 < measured.floor[-1] < 4e-3
        assert sampling == "stratified" or measured.low[-1] < 1e-3 < measured.high[-1]


def test_a_point_does_not_end_on_a_precision_that_dropouts_belie():
    tally = aimed(1e-6, dropout=0.1).run(0, 600, 0.1)
    measured = estimate(tally, [0.1] * 4, 2)
    assert tally.packets == 600
    assert measured.outage[-1] == pytest.approx(0.1, rel=0.5)


@both
def test_more_packets_exclude_a_lower_floor(sampling):
    trial = aimed(1e-6)
    few, many = (estimate(trial.run(0, n, None, sampling), [0.1] * 4, 2) for n in (72, 7200))
    # No method can exclude more than 3.7 in all the packets sent.
    assert 3.6 / 72 < few.floor[-1] < 0.15
    assert 3.6 / 7200 < many.floor[-1] < 0.0015
    assert list(few.floor) == sorted(few.floor, reverse=True)


@both
@pytest.mark.parametrize(
    "trial",
    [
        aimed(1e-6, spread_db=2),
        aimed(1e-6, added=0.3),
        aimed(1e-6, drift_db=1),
        aimed(1e-4, channel=recording(10_000), gain_db=0.7, spread_db=0.5),
    ],
)
def test_noise_and_drift_raise_no_warning(sampling, trial):
    assert disorder(trial.run(0, 2500, sampling=sampling), trial.scenario.channel) is None


def test_plain_packets_have_no_floor_apart_from_their_interval():
    tally = aimed(0.01, dropout=0.1).run(0, 500, sampling="plain")
    assert estimate(tally, [0.1] * 4, 2).floor == ()
    assert disorder(tally, MODERATE) is None
    assert disorder(Tally("adaptive", 4), MODERATE) is None
