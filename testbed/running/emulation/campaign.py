"""A playback campaign: each point is played, counted and stored, until all of them are."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import cast

from ....calibration import Calibration
from ....core.checks import Floats
from ....drivers.rig import Rig
from ....errors import InputError, InstrumentError, Refused
from ...planning.campaign import CampaignPlan, PlaybackPlan, plan_campaign, playback_of, unpack
from ...planning.playback import Playback, require_playable, upload
from ...results.campaign import Campaign, CampaignPoint, Count, count_of, read_fades
from ...results.run import as_stored
from ...settings import units
from ...settings.bench import Bench
from ...settings.experiment import Experiment
from ...settings.experiment_tables import PlaybackTable
from ...settings.toml import parse_toml, validate
from ...storage import runfile, schema
from ..session import BenchJob, BenchSession, new_header, seed_of, with_identities
from .counters import Counter, CounterFailed, Counting, Iperf3, require_counter
from .emulator import CampaignBriefing, CampaignStarted, Emulator, PointPlayed, cautions

_MOST_FAILURES = 2  # of the counter, at points in a row
_PAUSE_S = 0.1
_TRIES = 2  # at a point whose fades were broken for more than this share of its time, and seconds
_BROKEN_SHARE, _BROKEN_S = 0.02, 0.1


def counter_of(table: PlaybackTable, counter: Counter | None, iperf3: str | None) -> Counter | None:
    if counter is not None and iperf3 is not None:
        raise InputError("Give a counter or iperf3, and not both.")
    if iperf3 is not None:
        return Iperf3(iperf3, table.duration_s, table.bitrate_bps, round(table.datagram_bytes))
    if counter is not None:
        require_counter(counter)
    return counter


def _steady(counter: Counter | None) -> bool:
    return getattr(counter, "needs_steady_light", False) is True


def start_campaign(
    experiment: Experiment,
    bench: Bench,
    calibration: Calibration,
    launch_span_w: tuple[float, float],
    path: Path,
    counter: Counter | None,
    session: BenchSession,
) -> Campaign:
    """All that can refuse it comes before consent, and the file appears just before the light."""
    table, seed = experiment.tables.playback, seed_of(experiment)
    if path.suffix.lower() in (".csv", ".txt", ".dat"):
        raise InputError(f"--out: a campaign goes into a run file, such as {path.stem}.sqlite.")
    runfile.refuse_existing(path)
    offset_s = 0.0 if _steady(counter) else table.settle_s
    planned = plan_campaign(
        experiment, bench, calibration, launch_span_w, seed, offset_s, session.stop.check
    )
    plan = planned.plan
    if isinstance(counter, Iperf3):
        plan = replace(plan, counter="iperf3", iperf3=counter.address)
    elif counter is not None:
        plan = replace(plan, counter=type(counter).__name__)
    for text in planned.notes:
        session.log("notice", text)
    session.warn_of_bench(bench, calibration)
    for text in planned.warnings:
        session.warn(text)
    session.note(experiment.tables.run.notes)

    def create(rig: Rig) -> None:
        header = with_identities(new_header(experiment, bench, calibration, seed), rig)
        runfile.create_campaign(path, header, plan, planned.fades, session.take_unstored())

    def fades_of(channel: int) -> Floats:
        return unpack(planned.fades[channel])

    left = range(len(plan.points))
    job = _CampaignJob(
        session, bench, calibration, path, plan, table, counter, left, fades_of, create
    )
    with runfile.claim(path).held(f"run {path}", 1.0):
        return job.measure()


def resume_campaign(
    before: Campaign,
    bench: Bench,
    counter: Counter | None,
    iperf3: str | None,
    session: BenchSession,
) -> Campaign:
    """Play the points that have no count. The caller holds the file's claim."""
    path, plan = before.path, before.plan
    given = parse_toml(before.header.experiment, str(path))["playback"]
    table = validate(PlaybackTable, given, str(path))
    if counter is None and iperf3 is None:
        iperf3 = plan.iperf3
    counter = counter_of(table, counter, iperf3)
    if counter is None and plan.counter:
        raise Refused(
            f"{path} was counted by a {plan.counter} of your own, which a file cannot hold. "
            "Finish it in Python, with resume(path, counter=..., arm=True)."
        )
    if counter is not None and not plan.counter:
        raise Refused(f"{path} was started with no counter, so it is finished with none.")
    left = [at for at, point in enumerate(before.points) if point.count is None]
    calibration, fades_of = before.calibration, partial(read_fades, path)
    job = _CampaignJob(session, bench, calibration, path, plan, table, counter, left, fades_of)
    return job.measure()


@dataclass
class _CampaignJob(BenchJob):
    """Plays the points that are `left`. On the first leg, `create` makes the run file."""

    path: Path
    plan: CampaignPlan
    table: PlaybackTable
    counter: Counter | None
    left: Sequence[int]
    fades_of: Callable[[int], Floats]  # by the channel's number
    create: Callable[[Rig], None] = lambda _: None
    path_faults: int = 0

    def measure(self) -> Campaign:
        points = [self.plan.points[at] for at in self.left]
        launch_w = max((point.launch_w for point in points), default=0.0)
        self._require_allowed(points, launch_w)
        seconds = len(points) * (self.table.duration_s + self.table.settle_s)
        briefing = CampaignBriefing(len(points), seconds, launch_w, self.calibration.simulated)
        self.ask_consent(briefing, launch_w, cautions(self.bench))
        self.execute()
        return cast(Campaign, as_stored(self.path))

    def _require_allowed(self, points: Sequence[PlaybackPlan], launch_w: float) -> None:
        limits = self.bench.limits(self.calibration)
        if launch_w > limits.max_power_w * (1 + 1e-9):
            raise Refused(
                f"The campaign needs a launch of {units.show(launch_w, 'W')}, and "
                f"{limits.max_power_name} now allows {units.show(limits.max_power_w, 'W')}."
            )
        dark = [point for point in points if point.top_w < (point.sensitivity_w or 0.0)]
        if dark and _steady(self.counter):
            raise Refused(
                f"playback.received: at {units.show_dbm(dark[0].received_w)} even the highest peak "
                "is under the sensitivity, so the counter could not begin. Leave that power out."
            )

    def check(self, rig: Rig) -> list[str]:
        points, channels = [self.plan.points[at] for at in self.left], self.plan.channels
        longest = max(points, key=lambda point: channels[point.channel].samples, default=None)
        fastest = min(points, key=lambda point: channels[point.channel].interval_s, default=None)
        for point in filter(None, {longest, fastest}):
            require_playable(rig, self._playback(point, self.fades_of(point.channel)))
        return []

    def fault(self, error: InstrumentError) -> None:
        detector = self.bench.connections.get("detector")
        if detector is None or error.instrument != detector.name:
            self.path_faults += 1
        super().fault(error)

    def work(self, rig: Rig, files: ExitStack) -> None:
        """One failure of a counter that has worked leaves a point out, and the rest go on."""
        session = self.session
        self.create(rig)
        writer = files.enter_context(session.leg(self.path, rig, self.bench))
        session.listen(CampaignStarted(self.path))
        failures: list[CounterFailed] = []
        in_a_row = _MOST_FAILURES - 1
        for done, at in enumerate(self.left, 1):
            while session.paused:
                rig.source.wait(_PAUSE_S)
            session.point, plan = at, self.plan.points[at]
            point = CampaignPoint(plan, self.plan.channels[plan.channel])
            try:
                count = self._play_whole(rig, point, self.fades_of(plan.channel))
            except CounterFailed as error:
                failures.append(error)
                if (in_a_row := in_a_row + 1) >= _MOST_FAILURES:
                    raise
                session.log("fault", f"{point.label} was left out. {error}")
                continue
            in_a_row = 0
            writer.result(at, schema.to_json(count))
            session.listen(PointPlayed(replace(point, count=count), done, len(self.left)))
        if failures:
            raise CounterFailed(f"{len(failures)} of the points have no count. {failures[-1]}")

    def _playback(self, plan: PlaybackPlan, fades: Floats) -> Playback:
        interval_s = self.plan.channels[plan.channel].interval_s
        return playback_of(plan, fades, interval_s, self.bench, self.calibration)

    def _play_whole(self, rig: Rig, point: CampaignPoint, fades: Floats) -> Count:
        """A count is of no use if the fades were not playing for much of it."""
        for _ in range(_TRIES):
            count, broken_s = self._play(rig, point, fades)
            if broken_s <= _BROKEN_SHARE * point.plan.duration_s + _BROKEN_S:
                return count
            problem = f"The fades may not have played for {broken_s:.2g} s of the count"
            self.session.log("fault", f"{point.label}: {problem}, so it was dropped.")
        raise CounterFailed(
            f"{problem}, even at another try. Check the generator's connection, or lengthen "
            "playback.duration."
        )

    def _play(self, rig: Rig, point: CampaignPoint, fades: Floats) -> tuple[Count, float]:
        """Also returns the seconds of the count for which the fades may not have played."""
        plan, channel, table = point.plan, point.channel, self.table
        played = self._playback(plan, fades)
        emulator = Emulator(self, played, plan.launch_w, plan.duration_s)
        interruptions = _Interruptions(lambda: self.path_faults + emulator.pauses)
        upload(rig, self.calibration, played)
        with closing(Counting(self.counter, table.settle_s, plan.duration_s)) as counting:

            def begin(*steps: Callable[[], None]) -> Callable[[], bool]:
                since_s = counting.since_s
                return interruptions.timed(counting.begin(*steps), since_s)

            try:
                emulator.switch_on(rig)
                if _steady(self.counter):
                    emulator.hold_brightest(rig, counting.begin(counting.start))
                    emulator.play(rig, partial(begin, counting.wait))
                    emulator.hold_brightest(rig, counting.begin(counting.stop))
                else:
                    emulator.play(rig, partial(begin, counting.start, counting.wait, counting.stop))
            finally:
                rig.source.off()
        times_s = emulator.started_s, counting.start_s, counting.seconds
        error_db = emulator.arrival.rms_error_db
        count = replace(
            count_of(plan, channel, fades, times_s, counting.frames, table.relock_s),
            faults=interruptions.count,
            gain_db=emulator.gain_db,
            rms_error_db=None if math.isnan(error_db) else error_db,
        )
        return count, interruptions.seconds


class _Interruptions:
    """Adds up the time in which the fades may not have played. `so_far` counts what breaks them."""

    def __init__(self, so_far: Callable[[], int]) -> None:
        self._so_far = so_far
        self.count, self.seconds = 0, 0.0

    def timed(self, over: Callable[[], bool], counting_since_s: float) -> Callable[[], bool]:
        """Call as the fades begin. The time between two calls of `over` counts if it has a break.

        So does the time for which a counter has run already, if it has.
        """
        before, last_s = self._so_far(), time.monotonic()
        if counting_since_s < last_s:
            self.seconds += last_s - counting_since_s

        def timed_over() -> bool:
            nonlocal last_s
            now_s, count = time.monotonic(), self._so_far() - before
            if count > self.count:
                self.count, self.seconds = count, self.seconds + now_s - last_s
            last_s = now_s
            return over()

        return timed_over
