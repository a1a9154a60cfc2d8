"""Stretched timing: a point's link and fades, put together on an open rig for the loop."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ...core.estimation.design import Sampler
from ...core.estimation.tally import Tally
from ...drivers.rig import Rig
from ..planning.detection import detection_of, frames_of
from ..planning.staging import Stage, playable, round_per_watt
from ..results.run import Run
from ..settings.bench import Bench
from .link import Draw, OpticalLink
from .loop import Loop, Sent
from .sending import BenchModem, FrameSender, steady_light


class StretchedLinks:
    """Sends one packet at a time. Frames that two points share are uploaded once."""

    def __init__(self, run: Run, bench: Bench, rig: Rig) -> None:
        self._run, self._bench, self._rig = run, bench, rig
        self._sender: FrameSender | None = None

    def before_light(self, point: int) -> None:
        pass

    @contextmanager
    def open(
        self, point: int, sampler: Sampler, reference: Callable[[OpticalLink], None]
    ) -> Iterator[tuple[OpticalLink, Iterator[Sent]]]:
        run, stage, tally = self._run, self._run.stages[point], self._run.counts[point].tally
        modem = self._modem(stage, point) if detection_of(stage.plan).form else None
        observe = modem.observe if modem else steady_light(self._rig)
        loop = Loop(stage.plan, run.seed, point)
        if self._bench.fader.controlled:
            draws = _draws(sampler, tally, run.seed, point, playable(stage, run.calibration))
        else:
            unknown = (None,) * tally.rounds
            draws = (Draw(number, unknown) for number in itertools.count(tally.packets))

        def packets(link: OpticalLink) -> Iterator[Sent]:
            for draw in draws:
                packet, receptions = link.send_with_retry(loop, point, draw)
                decoded = modem.compare(packet, receptions) if modem and receptions else None
                yield Sent(packet, draw.fades, decoded)

        with OpticalLink(self._rig, self._bench, run.calibration, stage, observe) as link:
            yield link, packets(link)

    def _modem(self, stage: Stage, point: int) -> BenchModem:
        calibration, seed = self._run.calibration, self._run.seed
        frames = frames_of(stage.plan, calibration)
        if self._sender is None or self._sender.frames != frames:
            self._sender = FrameSender(self._rig, calibration, frames, seed)
        per_watt = round_per_watt(self._bench, calibration, stage)
        noise = detection_of(stage.plan).noise_to_add(per_watt)
        return BenchModem(self._sender, noise, seed, point)


def _draws(
    sampler: Sampler, tally: Tally, seed: int, point: int, playable: tuple[float, float]
) -> Iterator[Draw]:
    """The fades after those in `tally`, without end. Tally each packet before taking the next."""
    while True:
        batch = sampler.next_packets(tally, seed, point, playable)
        fades, weights, strata = (each.tolist() for each in batch)
        yield from map(
            Draw, itertools.count(tally.packets), fades, weights, strata, [*fades[1:], None]
        )
