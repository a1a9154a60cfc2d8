"""Stretched or real timing: how plans go onto a bench, and what stands behind the loop.

`TIMINGS` holds the two, by the experiment's `run.timing`. Nothing else asks which it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, cast

from ...calibration import Calibration
from ...core import Fading, Plan
from ...core.estimation.sampling import Sampling
from ...core.modem.stream import samples_per_symbol, schedule
from ...drivers.rig import Rig
from ...drivers.roles import LongRecorder
from ...errors import Refused
from ..planning.forecast import Forecast, forecast, stream_forecast, warn_if_too_few
from ..planning.own import monotone
from ..planning.playback import require_playable
from ..planning.points import points_of
from ..planning.staging import Stage, stage
from ..planning.streams import fade_repeats, played_fades, stream_stages, vertical
from ..results.run import Run
from ..settings.bench import Bench
from ..settings.experiment import Experiment
from ..settings.experiment_tables import ExperimentTables
from ..storage.schema import Header
from .session import Sessions, StretchedSessions
from .streaming import StreamSessions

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


class BaseTiming(ABC):
    simulator: ClassVar[dict[str, Any]] = {}  # what a simulated bench needs for it

    @abstractmethod
    def check_channel(self, experiment: Experiment, channel: Fading, bench: Bench | None) -> None:
        """Refuse fades that cannot be played, before any time goes into theory."""

    @abstractmethod
    def staged(
        self,
        plans: Sequence[Plan],
        tables: ExperimentTables,
        bench: Bench,
        calibration: Calibration,
        seed: int,
        dark_v: Mapping[float, float] | None = None,
    ) -> Staged:
        """The plans on this bench, or a refusal. It touches no instrument.

        `dark_v` is one symbol's noise in the dark at each rate, where a run has measured it.
        """

    @abstractmethod
    def forecast(
        self, stage: Stage, bench: Bench, calibration: Calibration, header: Header
    ) -> Forecast: ...

    def check_rig(
        self,
        rig: Rig,
        stages: Sequence[Stage],
        bench: Bench,
        calibration: Calibration,
        header: Header,
    ) -> list[str]:
        """Refuse, or warn of, what only the open instruments can tell. The laser is still off."""
        return []

    @abstractmethod
    def sessions(self, run: Run, bench: Bench, rig: Rig) -> Sessions: ...


class Stretched(BaseTiming):
    """Each round is set, sent and decided before the next, on a fade that is held for it."""

    def check_channel(self, experiment: Experiment, channel: Fading, bench: Bench | None) -> None:
        """Any fade can be held."""

    def sessions(self, run: Run, bench: Bench, rig: Rig) -> Sessions:
        return StretchedSessions(run, bench, rig)

    def staged(
        self,
        plans: Sequence[Plan],
        tables: ExperimentTables,
        bench: Bench,
        calibration: Calibration,
        seed: int,
        dark_v: Mapping[float, float] | None = None,
    ) -> Staged:
        pinned, dark_v = "measured" in tables.channel.snr_db, dark_v or {}
        stages = tuple(
            stage(plan, bench, calibration, pinned=pinned, dark_v=dark_v.get(plan.scenario.rate))
            for plan in plans
        )
        sampling = tables.run.sampling
        if not bench.fader.controlled:
            notices = [] if sampling == "plain" else [_PLAIN_ON_OWN_FADES]
            return Staged(stages, "plain", notices, bench.fader.coherence_s)
        if sampling == "adaptive" and not all(map(monotone, plans)):
            return Staged(stages, "stratified", [_NOT_ADAPTIVE])
        return Staged(stages, sampling, [])

    def forecast(
        self, stage: Stage, bench: Bench, calibration: Calibration, header: Header
    ) -> Forecast:
        return forecast(
            stage, bench, calibration, header.sampling, header.packets, header.precision
        )


class Real(BaseTiming):
    """All rounds are sent at their true interval, through fades that move with the clock."""

    simulator: ClassVar = {"attenuator": "keysight-33500b", "detector": "rigol-dho"}

    def sessions(self, run: Run, bench: Bench, rig: Rig) -> Sessions:
        return StreamSessions(run, bench, rig)

    def check_channel(self, experiment: Experiment, channel: Fading, bench: Bench | None) -> None:
        if bench is None or bench.fader.controlled:
            points = points_of(experiment, [channel])
            streams = [
                schedule(each.form, each.rounds, each.round_interval_s) for each, _ in points
            ]
            fade_repeats(experiment.tables, channel, streams)

    def staged(
        self,
        plans: Sequence[Plan],
        tables: ExperimentTables,
        bench: Bench,
        calibration: Calibration,
        seed: int,
        dark_v: Mapping[float, float] | None = None,
    ) -> Staged:
        stages, notices = stream_stages(plans, tables, bench, calibration, seed)
        if "sampling" in tables.run.given() and tables.run.sampling != "plain":
            notices.append("Real timing takes the fades as they come, so the sampling is plain.")
        stages = tuple(warn_if_too_few(each, tables.run.packets) for each in stages)
        return Staged(stages, "plain", notices)

    def forecast(
        self, stage: Stage, bench: Bench, calibration: Calibration, header: Header
    ) -> Forecast:
        return stream_forecast(stage, calibration, header.packets, header.precision)

    def check_rig(
        self,
        rig: Rig,
        stages: Sequence[Stage],
        bench: Bench,
        calibration: Calibration,
        header: Header,
    ) -> list[str]:
        scope = cast(object, rig.detector)
        if not isinstance(scope, LongRecorder):
            raise Refused(
                "Real timing needs long records on one range, which the driver of the "
                f'{rig.detector.connection.name} does not take. Use timing = "stretched".'
            )
        for distinct in {id(each.plan.scenario.channel): each for each in stages}.values():
            if fades := played_fades(distinct, bench, calibration):
                require_playable(rig, fades)
        limits = scope.record_limits()
        ranges = [vertical(each, bench, calibration, limits, header.packets) for each in stages]
        for size in {each.size for each in ranges if each.size.may_be_too_coarse}:
            trial = rig.capture_on(limits.full_scales_v[-1], size.duration_s, size.interval_s)
            samples_per_symbol(stages[0].plan.scenario.form, trial.interval_s)
        return [each.warning for each in ranges if each.warning]


TIMINGS: dict[str, BaseTiming] = {"stretched": Stretched(), "real": Real()}
