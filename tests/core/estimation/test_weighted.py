"""Points with no single threshold: fades that move, and a real code."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from moving_fades import waiting
from verdicts import MODERATE, Trial

from fsoharq.core import Scenario, predict
from fsoharq.core.estimation.estimates import Tally, compare, estimate, outage_interval
from fsoharq.core.modem.code import Code
from fsoharq.errors import InputError

POWERS = (0.0, 0.1, 0.35)


@dataclass
class OwnChannel:
    """A user's channel, which as a plain dataclass has no hash."""

    cdf, ppf, rvs = MODERATE.cdf, MODERATE.ppf, MODERATE.rvs


def test_arbitrary_weights_are_covered():
    truth, hits = np.array([1, 0.9, 1e-4]), []
    for seed in range(150):
        v = np.random.default_rng(seed).random(200)
        tally = Tally("weighted", 3)
        for u, weight in zip(v**5, 5 * v**4, strict=True):
            failed = int((u <= truth).sum())
            tally.add(0, weight, min(failed + 1, 3), failed < 3)
        outage, low, high = outage_interval(Tally.from_json(tally.to_json()))
        assert outage[0] == 1
        assert outage[-1] == pytest.approx((5 * v**4 * (v**5 <= 1e-4)).mean())
        assert high[-1] < 3e-4
        hits.append((low <= truth) & (truth <= high))
    assert np.mean(hits, axis=0).min() >= 0.92


@pytest.mark.parametrize("weight", [-1.0, np.nan, np.inf])
def test_an_impossible_weight_is_refused(weight):
    with pytest.raises(InputError, match="weight"):
        Tally("weighted", 1).add(0, weight, 1, True)


@pytest.mark.parametrize("gain_db", [-4, 0, 2])
def test_a_moving_point_gives_its_offset(gain_db):
    scenario = waiting(1, snr_db=70, rounds=3)
    tally = Trial(scenario, POWERS, gain_db).run(0, 4000)
    result = compare(scenario, POWERS, estimate(tally, POWERS, 2), tally)
    assert result.agrees == (gain_db == 0)
    assert result.offset_db == pytest.approx(gain_db, abs=0.3)


@pytest.mark.parametrize("channel", [MODERATE, OwnChannel()])
@pytest.mark.parametrize("loss_db", [0, 0.5, 6])
def test_a_coded_point_is_judged_by_its_code(channel, loss_db):
    scenario = Scenario(channel, 70, 0.5, 3, code=Code(128))
    outages = predict(replace(scenario, snr_db=70 - 2 * loss_db), POWERS).coded
    failures = np.round(np.multiply(outages, 1e12)).astype(int)
    tally = Tally.from_counts("plain", -np.diff([[10**12, *failures, 0]]))
    result = compare(scenario, POWERS, estimate(tally, POWERS, 0.5), tally, tolerance_db=0.05)
    assert result.agrees == (loss_db == 0)
    assert result.offset_db == pytest.approx(-loss_db, abs=0.02)
