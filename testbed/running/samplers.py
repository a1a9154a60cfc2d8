"""Where the loop's fades come from."""

import itertools
from collections.abc import Iterator

from ...core import Scenario
from ...core.estimation.sampling import BLOCK, Sampling, draw
from .loop import Draw


def drawn(
    scenario: Scenario, sampling: Sampling, seed: int, point: int, first: int
) -> Iterator[Draw]:
    """Fades from packet `first` on, without end. They depend on the arguments alone."""
    for block in itertools.count(first // BLOCK):
        u, weight, stratum = draw(sampling, seed, point, block)
        fades = [(z,) * scenario.rounds for z in scenario.channel.ppf(u).tolist()]
        draws = map(Draw, fades, weight.tolist(), stratum.tolist())
        yield from itertools.islice(draws, max(first - block * BLOCK, 0), None)


def external(scenario: Scenario) -> Iterator[Draw]:
    """For a path that fades by itself."""
    return itertools.repeat(Draw((None,) * scenario.rounds))
