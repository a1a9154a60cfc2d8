"""Stretched or real timing: how plans go onto a bench, and what stands behind the loop.

`TIMINGS` holds the two, by the experiment's `run.timing`. Nothing else asks which it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol, cast

from ...calibration import Calibration
from ...core import Fading, Plan
from ...core.estimation.design import Sampler
from ...core.estimation.sampling import Sampling
from ...core.modem.stream import samples_per_symbol, schedule
from ...drivers.rig import Rig
from ...drivers.roles import LongRecorder
from ...errors import Refused
from ..planning.forecast import Forecast, forecast, stream_forecast, warn_if_too_few
from ..planning.long_records import vertical
from ..planning.own import monotone
from ..planning.playback import require_playable
from ..planning.points import points_of
from ..planning.staging import Stage, stage
from ..planning.streams import fade_repeats, played_fades, stream_stages
from ..results.run import Run
from ..settings.bench import Bench
from ..settings.experiment import Experiment
from ..settings.experiment_tables import ExperimentTables
from ..storage.schema import Header
from .loop import Sent
from .streaming import StreamLinks
from .stretched import StretchedLinks

_PLAIN_ON_OWN_FADES = "The path fades by itself, so the sampling is plain."
_NOT_ADAPTIVE = (
    "Adaptive sampling assumes that a better fade never does worse. That cannot be checked where "
    "powers follow feedback, or of a receiver or a code of your own, so the sampling is stratified."
)


class Staged(NamedTuple):
    """`notices` are for the operator. A packet should end within `coherence_s`, if that is set."""

    stages: tuple[Stage, ...]
    sampling: Sampling
    notices: list[str]
    coherence_s: float | None = None


class WatchedLink(Protocol):
    """What the supervisor asks of a link. See `OpticalLink`."""

    reference_s: float

    @property
    def reference_due(self) -> bool: ...

    def reference_db(self) -> float | None: ...

    def require_within_limits(self) -> None: ...


class Links(Protocol):
    """Opens the links of a run's points in turn."""

    def before_light(self, point: int) -> None:
        """Do whatever needs the dark. It is called each time that the laser is to come on."""

    def open(
        self, point: int, sampler: Sampler, reference: Callable[[WatchedLink], None]
    ) -> AbstractContextManager[tuple[WatchedLink, Iterator[Sent]]]:
        """The link, and its packets without end. Count each one before taking the next.

        `reference` takes and stores a reference reading, for a link that cannot wait for one.
        """


@dataclass(frozen=True)
class BaseTiming(ABC):
    """`dark_v` is one symbol's noise in the dark at each rate, where a run has measured it."""

    bench: Bench
    calibration: Calibration
    dark_v: Mapping[float, float] = field(default_factory=dict)

    simulator: ClassVar[dict[str, Any]] = {}  # what a simulated bench needs for it

    @staticmethod
    @abstractmethod
    def check_channel(experiment: Experiment, channel: Fading, bench: Bench | None) -> None:
        """Refuse fades that cannot be played, before any time goes into theory."""

    @abstractmethod
    def staged(self, plans: Sequence[Plan], tables: ExperimentTables, seed: int) -> Staged:
        """The plans on this bench, or a refusal. It touches no instrument."""

    @abstractmethod
    def forecast(self, stage: Stage, header: Header) -> Forecast: ...

    def check_rig(self, rig: Rig, stages: Sequence[Stage], packets: int) -> list[str]:
        """Refuse, or warn of, what only the open instruments can tell. The laser is still off."""
        return []

    @abstractmethod
    def links(self, run: Run, rig: Rig) -> Links: ...


class Stretched(BaseTiming):
    """Each round is set, sent and decided before the next, on a fade that is held for it."""

    @staticmethod
    def check_channel(experiment: Experiment, channel: Fading, bench: Bench | None) -> None:
        """Any fade can be held."""

    def staged(self, plans: Sequence[Plan], tables: ExperimentTables, seed: int) -> Staged:
        bench, snr_measured = self.bench, "measured" in tables.channel.snr_db
        stages = tuple(
            stage(
                plan,
                bench,
                self.calibration,
                snr_measured,
                self.dark_v.get(plan.scenario.rate, 0.0),
            )
            for plan in plans
        )
        sampling = tables.run.sampling
        if not bench.fader.controlled:
            notices = [] if sampling == "plain" else [_PLAIN_ON_OWN_FADES]
            return Staged(stages, "plain", notices, bench.fader.coherence_s)
        if sampling == "adaptive" and not all(map(monotone, plans)):
            return Staged(stages, "stratified", [_NOT_ADAPTIVE])
        return Staged(stages, sampling, [])

    def forecast(self, stage: Stage, header: Header) -> Forecast:
        return forecast(
            stage, self.bench, self.calibration, header.sampling, header.packets, header.precision
        )

    def links(self, run: Run, rig: Rig) -> Links:
        return StretchedLinks(run, self.bench, rig)


class Real(BaseTiming):
    """All rounds are sent at their true interval, through fades that move with the clock."""

    simulator: ClassVar = {"attenuator": "keysight-33500b", "detector": "rigol-dho"}

    @staticmethod
    def check_channel(experiment: Experiment, channel: Fading, bench: Bench | None) -> None:
        if bench is None or bench.fader.controlled:
            points = points_of(experiment, [channel])
            streams = [
                schedule(each.form, each.rounds, each.round_interval_s) for each, _ in points
            ]
            fade_repeats(experiment.tables.channel, channel, streams)

    def staged(self, plans: Sequence[Plan], tables: ExperimentTables, seed: int) -> Staged:
        stages, notices = stream_stages(plans, tables, self.bench, self.calibration, seed)
        if "sampling" in tables.run.given() and tables.run.sampling != "plain":
            notices.append("Real timing takes the fades as they come, so the sampling is plain.")
        stages = tuple(warn_if_too_few(each, tables.run.packets) for each in stages)
        return Staged(stages, "plain", notices)

    def forecast(self, stage: Stage, header: Header) -> Forecast:
        return stream_forecast(stage, self.calibration, header.packets, header.precision)

    def check_rig(self, rig: Rig, stages: Sequence[Stage], packets: int) -> list[str]:
        scope = cast(object, rig.detector)
        if not isinstance(scope, LongRecorder):
            raise Refused(
                "Real timing needs long records on one range, which the driver of the "
                f'{rig.detector.connection.name} does not take. Use timing = "stretched".'
            )
        for distinct in {id(each.plan.scenario.channel): each for each in stages}.values():
            if fades := played_fades(distinct, self.bench, self.calibration):
                require_playable(rig, fades)
        limits = scope.record_limits()
        ranges = [vertical(each, self.bench, self.calibration, limits, packets) for each in stages]
        for size in {each.size for each in ranges if each.size.may_be_too_coarse}:
            trial = rig.capture_on(limits.full_scales_v[-1], size.duration_s, size.interval_s)
            samples_per_symbol(stages[0].plan.scenario.form, trial.interval_s)
        return [each.warning for each in ranges if each.warning]

    def links(self, run: Run, rig: Rig) -> Links:
        return StreamLinks(run, self.bench, rig)


TIMINGS: dict[str, type[BaseTiming]] = {"stretched": Stretched, "real": Real}
