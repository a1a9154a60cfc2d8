"""A point's link, receiver and fades, put together on an open rig for the loop."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from ...core.estimation.design import Sampler
from ...core.own import Receiver
from ...drivers.rig import Rig
from ..planning.detection import detection_of
from ..planning.frames import frames_of
from ..planning.staging import Stage, playable, round_per_watt
from ..records import Decoded, Packet
from ..results.run import Run
from ..settings.bench import Bench
from . import samplers
from .link import Observe, OpticalLink
from .loop import Link
from .receivers import DecodingReceiver, InformationReceiver
from .samplers import Draw
from .sending import BenchModem, Transmitter, steady_light

Metrics = Callable[[Packet], Decoded | None]


class WatchedLink(Link, Protocol):
    """What the supervisor asks of a link, besides what the loop does. See `OpticalLink`."""

    reference_s: float
    surprised: bool
    too_bright: bool

    def reference_db(self) -> float | None: ...

    def require_within_limits(self) -> None: ...


class Session(NamedTuple):
    """`metrics` gives what the receiver has to store of the packet that it has just had."""

    link: WatchedLink
    receiver: Receiver
    draws: Iterator[Draw]
    metrics: Metrics


class Sessions:
    """Opens a run's sessions in turn. Frames that two points share are uploaded once."""

    def __init__(self, run: Run, bench: Bench, rig: Rig) -> None:
        self._run, self._bench, self._rig = run, bench, rig
        self._sender: Transmitter | None = None

    def before_light(self) -> None:
        """Do whatever needs the dark. It is called each time that the laser is to come on."""

    @contextmanager
    def open(self, point: int, sampler: Sampler) -> Iterator[Session]:
        run, stage, tally = self._run, self._run.stages[point], self._run.counts[point].tally
        ends = self._captures if detection_of(stage.plan).form else self._readings
        observe, receiver, metrics = ends(stage, point)
        draws = samplers.external(tally)
        if run.calibration.attenuator:
            fades = playable(stage, run.calibration)
            draws = samplers.drawn(sampler, tally, run.seed, point, fades)
        with OpticalLink(self._rig, self._bench, run.calibration, stage, observe) as link:
            yield Session(link, receiver, draws, metrics)

    def _readings(self, stage: Stage, point: int) -> tuple[Observe, Receiver, Metrics]:
        return steady_light(self._rig), InformationReceiver(stage.plan.scenario), lambda _: None

    def _captures(self, stage: Stage, point: int) -> tuple[Observe, Receiver, Metrics]:
        calibration, seed = self._run.calibration, self._run.seed
        frames = frames_of(stage.plan, calibration)
        if self._sender is None or self._sender.frames != frames:
            self._sender = Transmitter(self._rig, calibration, frames, seed)
        per_watt = round_per_watt(self._bench, calibration, stage)
        noise = detection_of(stage.plan).noise_to_add(per_watt)
        modem = BenchModem(self._sender, noise, seed, point)
        receiver = DecodingReceiver(frames.form, stage.plan.scenario.combining.remembers)
        return modem.observe, receiver, lambda packet: modem.compare(packet, receiver.heard)
