"""All the theory that a run and its results need of a plan, worked out once and kept."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import scipy
from scipy.special import expit, logit

from ..checks import Floats
from ..heartbeat import heartbeat
from .bursts import Bursts, Durations, bursts
from .fading import Correlated
from .parameters import SNR_RANGE_DB
from .policy import FixedPowers, PowerPolicy
from .scenario import Scenario, predict
from .theory import Theory

GAINS_DB = (0.5, 1.5, 3.0, 5.0, 8.0, 12.0, 18.0, 27.0, 40.0, 60.0)
"""The link gains, either way, between which an offset from theory is interpolated."""

# For a slow sum whose outage changes gently, so that interpolation serves for the rest.
_FEWER_GAINS_DB = (1.5, 3.0, 5.0, 8.0, 12.0, 27.0, 60.0)

_FAR_DB = 3.0  # so far off theory that an error of some percent does not matter
_NEAR = 50.0  # a ratio of outages
_LOG_ODDS = (-690.0, 36.0)  # at which a float reaches 0 and 1


class Lookup:
    """Each answer is worked out when first asked for, until `precompute` computes all the rest.

    Once `precomputed`, it only looks up and interpolates. That is quick enough for while the laser
    is on, and needs no object of the user's own. `theory` is what `policy` gives in this scenario.
    """

    def __init__(
        self, scenario: Scenario, powers_w: Iterable[float], theory: Theory, policy: PowerPolicy
    ) -> None:
        self._scenario, self._powers, self._policy = scenario, np.array(powers_w), policy
        self._outages = {0.0: np.array(theory.expected)}
        self.precomputed = False
        # Whether each round fails exactly at and below its deciding fade.
        self.closed_form = (
            policy.ack_only and scenario.receiver.closed_form and scenario.process.closed_form
        )

    @classmethod
    def of(cls, scenario: Scenario, powers_w: Sequence[float]) -> Self:
        """For a fixed list of powers."""
        return cls(scenario, powers_w, predict(scenario, powers_w), FixedPowers(tuple(powers_w)))

    @cached_property
    def deciding_fades(self) -> Floats:
        """For each round, the steady fade at which NACK turns to ACK; inf before any light."""
        return self._scenario.receiver.deciding_fades(self._powers)

    @cached_property
    def bursts(self) -> Bursts | None:
        """They are counted for a fixed list of powers."""
        return bursts(self._scenario, self._powers) if self._policy.ack_only else None

    @property
    def gains_db(self) -> tuple[float, ...]:
        """Those of `GAINS_DB` at which the outage can be had."""
        return tuple(gain for gain in GAINS_DB if gain in self._outages or not self.precomputed)

    def outage(self, gain_db: float) -> Floats:
        """Each round's outage if the link gains this much light.

        Beyond the precomputed gains, it is that at the nearest.
        """
        if gain_db in self._outages:
            return self._outages[gain_db]
        if self.closed_form:
            return self._scenario.channel.cdf(self.deciding_fades * 10 ** (-gain_db / 10))
        if self.precomputed:
            within = np.clip(gain_db, min(self._outages), max(self._outages))
            return np.asarray(expit(self._log_odds(within)))
        return self._worked_out(gain_db, rough=False)

    def _worked_out(self, gain_db: float, rough: bool) -> Floats:
        if gain_db not in self._outages and not self._found_on_planned_packets(gain_db):
            heartbeat()
            snr_db = float(np.clip(self._scenario.snr_db + 2 * gain_db, *SNR_RANGE_DB))
            moved = dataclasses.replace(self._scenario, snr_db=snr_db, rough=rough)
            self._outages[gain_db] = np.array(self._policy.predict(moved).expected)
        return self._outages[gain_db]

    def _found_on_planned_packets(self, gain_db: float) -> bool:
        """Where theory is a slow Monte Carlo sum, try the packets that were drawn for the plan.

        They serve as long as the gain changes no round's outage by much.
        """
        scenario, planned = self._scenario, self._outages[0.0]
        sampled = not (scenario.process.closed_form or scenario.receiver.closed_form)
        fixed = self._policy.ack_only and self._powers.any()
        if not (sampled and fixed and abs(gain_db) < _FAR_DB):
            return False
        outage = cast(Correlated, scenario.process).outage_at_gain(self._powers, gain_db)
        if near := bool(((outage <= _NEAR * planned) & (planned <= _NEAR * outage)).all()):
            self._outages[gain_db] = outage
        return near

    @cached_property
    def _log_odds(self) -> Any:
        """ln(p/(1 − p)) is nearly straight in dB."""
        gains_db = sorted(self._outages)
        odds = logit(np.clip([self._outages[gain_db] for gain_db in gains_db], 0, 1))
        return scipy.interpolate.PchipInterpolator(gains_db, odds.clip(*_LOG_ODDS))

    def precompute(self, exact_db: Iterable[float] = ()) -> None:
        """Work out everything. `exact_db` are small gains at which results will ask."""
        if not self.precomputed:
            gains_db = () if self.closed_form else (*exact_db, *GAINS_DB)
            if all(self._found_on_planned_packets(sign * _FEWER_GAINS_DB[0]) for sign in (1, -1)):
                gains_db = _FEWER_GAINS_DB
            for gain_db in gains_db:
                for each in (gain_db, -gain_db):
                    self._worked_out(each, rough=gain_db >= _FAR_DB)
            _ = self.deciding_fades, self.bursts
            self.precomputed = True
        self.outage(math.pi)  # Loads and fits whatever a drift will need.

    def state(self) -> dict[str, Any]:
        """The precomputed answers, as JSON values."""
        return {
            "gains_db": list(self._outages),
            "outages": [outage.tolist() for outage in self._outages.values()],
            "deciding_fades": self.deciding_fades.tolist(),
            "bursts": self.bursts and dataclasses.asdict(self.bursts),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._outages = dict(zip(state["gains_db"], np.array(state["outages"]), strict=True))
        self.deciding_fades, found = np.array(state["deciding_fades"]), state["bursts"]
        durations = {key: Durations(**found[key]) for key in ("fades", "losses")} if found else {}
        self.bursts = Bursts(**found | durations) if found else None
        self.precomputed = True
