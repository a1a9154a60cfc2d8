"""Decoding a run's stored captures again."""

import itertools
from dataclasses import dataclass, replace
from os import PathLike

import numpy as np

from ...core.outage.receivers import DecoderState
from ...core.own import Observation
from ...errors import FsoharqError, InputError, typed
from ..planning.own import code_of, own_names
from ..results.run import Run, as_run, reading
from ..settings.experiment import parse_experiment

_CAPTURES = """
SELECT point, packet, impairments.round IS NOT NULL, round, reading, samples, interval_s, ack
FROM captures JOIN rounds USING (point, packet, round)
LEFT JOIN impairments USING (point, packet, round) ORDER BY point, packet, round
"""


@dataclass(frozen=True)
class Replayed:
    """What `replay` found.

    Attributes
    ----------
    packets, rounds
        How many were kept and decoded again.
    differing
        The (point, packet, round) of each ACK or NACK that is not the stored one.
    sent
        The packets that the run holds.
    """

    packets: int
    rounds: int
    differing: tuple[tuple[int, int, int], ...]
    sent: int

    def words(self) -> str:
        """Say what was found, or raise if any ACK or NACK differs."""
        if self.differing:
            point, packet, j = self.differing[0]
            raise FsoharqError(
                f"{len(self.differing):,} of {self.rounds:,} decisions differ from those stored. "
                f"The first is in point {point}, packet {packet}, round {j}."
            )
        words = (
            f"{self.rounds:,} captures of {self.packets:,} packets gave the stored ACKs and NACKs."
        )
        if rest := self.sent - self.packets:
            words += f" The other {rest:,} did not fit in `keep_captures`."
        return words

    verdict = words  # its earlier name


@typed
def replay(run: Run | str | PathLike[str], *, codec: object = None) -> Replayed:
    """Decode every capture that a run kept, and compare the ACKs. Touches no instrument.

    Parameters
    ----------
    run
        A run with `keep_captures`, or its path.
    codec
        The one that `run` was given, if any.

    Returns
    -------
    Replayed
    """
    run = as_run(run)
    plans = [stage.plan for stage in run.stages]
    if "codec" in own_names(plans[0]):
        experiment = parse_experiment(run.header.experiment).using(codec=codec)
        code = code_of(experiment)
        plans = [replace(plan, scenario=replace(plan.scenario, code=code)) for plan in plans]
        if "codec" not in own_names(plans[0]):
            raise InputError(f"{run.path} needs its codec; pass it as replay(path, codec=...).")
    packets, rounds, differing = 0, 0, []
    with reading(run.path) as db:
        (sent,) = db.execute("SELECT count(*) FROM packets").fetchone()
        # A release that stored no impairments did not track the gain within a frame, so its
        # captures are decoded without that too.
        kept = itertools.groupby(db.execute(_CAPTURES), lambda row: row[:3])
        for (point, packet, follow), rows in kept:
            receiver = DecoderState(plans[point].scenario, 1, follow=bool(follow))
            packets += 1
            for *_, j, mean, samples, interval_s, ack in rows:
                rounds += 1
                observation = Observation(mean, np.frombuffer(samples, "<f4"), interval_s)
                if bool(receiver.accepts({0: observation})) != ack:
                    differing.append((point, packet, j))
    if not packets:
        raise InputError(
            f'{run.path} holds no captures. A run with receiver = "ldpc" keeps them if its [run] '
            'has, say, keep_captures = "200 MB".'
        )
    return Replayed(packets, rounds, tuple(differing), sent)
