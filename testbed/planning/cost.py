"""About how long planning will take, so that hours of it are refused before they begin.

The figures are seconds of one laptop core. They need only be right to a factor of two or three.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

from ...core import Method, Scenario
from ...core.outage.parameters import MOST_ROUNDS
from ...errors import Refused
from ..settings import units

MOST_S = 3600.0
_SEALING = 13  # what a run works out of a plan, in predictions
_SEARCHING = 12  # what a search of the powers does, in predictions
_UNSEARCHED = ("equal", "fixed")


def _point_s(scenario: Scenario, method: Method, solves: int, run: bool) -> float:
    predict_s = scenario.process.predict_s
    search_s = 0.0 if method in _UNSEARCHED else 0.05 + _SEARCHING * predict_s
    if method == "feedback":
        search_s = 2 * search_s + 0.2 * scenario.rounds
    # The advice on any method but the best holds it against the best, so each costs about that.
    return solves * (search_s + predict_s) + run * _SEALING * predict_s


def require_affordable(
    points: Sequence[tuple[Scenario, Method]], *, solves: int = 1, run: bool = False
) -> None:
    """Refuse over an hour of sums. Each point `solves` for its powers so many times."""

    def total_s(some: Sequence[tuple[Scenario, Method]]) -> float:
        codes = {(s.rate, s.scheme): min(s.rounds, 4) * s.receiver.curve_s for s, _ in some}
        return sum(codes.values()) + sum(_point_s(*p, solves, run) for p in some)

    if (seconds := total_s(points)) <= MOST_S:
        return
    fits = []
    if count := int(len(points) * MOST_S / seconds):
        fits.append(f"{count:,} of the points at a time")

    def too_long(rounds: int) -> bool:
        return total_s([(replace(s, rounds=min(s.rounds, rounds)), m) for s, m in points]) > MOST_S

    if rounds := bisect_left(range(1, MOST_ROUNDS), True, key=too_long):
        fits.append(f"harq.rounds up to {rounds}")
    if solves == 1 and total_s([(scenario, "fixed") for scenario, _ in points]) <= MOST_S:
        fits.append('power.method = "fixed" or "equal"')
    raise Refused(
        f"Planning {len(points):,} point(s) would take about {units.duration(seconds)}, and the "
        f"limit is an hour. What would fit: {', or '.join(fits) or 'a quicker receiver'}."
    )
