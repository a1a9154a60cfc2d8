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
_RUN_PREDICTIONS = 13  # evaluations of the theory that a run adds, for its error bars
_SEARCH_PREDICTIONS = 12  # and that a search for the powers makes
_WITHOUT_SEARCH = ("equal", "fixed")


def _point_s(scenario: Scenario, method: Method, solves: int, run: bool) -> float:
    predict_s = scenario.process.predict_s
    search_s = 0.0 if method in _WITHOUT_SEARCH else 0.05 + _SEARCH_PREDICTIONS * predict_s
    if method == "feedback":
        search_s = 2 * search_s + 0.2 * scenario.rounds
    # The advice on any method but the best compares it with the best, so each costs about that.
    running_s = _RUN_PREDICTIONS * predict_s if run else 0.0
    return solves * (search_s + predict_s) + running_s


def require_affordable(
    points: Sequence[tuple[Scenario, Method]], *, solves: int = 1, run: bool = False
) -> None:
    """Refuse over an hour of computation. Each point `solves` for its powers so many times."""

    def total_s(some: Sequence[tuple[Scenario, Method]]) -> float:
        codes = {(s.rate, s.scheme): min(s.rounds, 4) * s.receiver.curve_s for s, _ in some}
        points_s = sum(_point_s(scenario, method, solves, run) for scenario, method in some)
        return sum(codes.values()) + points_s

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
