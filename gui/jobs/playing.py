"""The Playback tab's job: the experiment's fades in real time, on steady light."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ...core.checks import Floats
from ...core.output.chart import Chart, key_of, scientific, trace
from ...testbed.operations.simulated import simulated_bench
from ...testbed.results.campaign import Campaign, campaign_chart
from ...testbed.results.run import as_stored
from ...testbed.running.emulation.emulator import (
    CampaignBriefing,
    CampaignStarted,
    PlayBriefing,
    PlayProgress,
    PlayUpdate,
    PointPlayed,
)
from ...testbed.running.playing import Played, play
from ...testbed.running.start import resume
from ...testbed.settings import units
from ...testbed.settings.bench import Bench
from ...testbed.settings.experiment import parse_experiment
from .bench import built_in_config, consent
from .worker import JobContext

FADES = "Fades in time"
BUILT_IN_FILE = "built-in.toml"
_DRAWN = 1000  # samples
_ARRIVED = "The light that the oscilloscope last recorded, over the fades that were wanted."


@dataclass(frozen=True)
class PlaybackRequest:
    """An experiment's text and its folder, and how to play its channel."""

    text: str
    folder: Path
    power_w: float | None
    duration_s: float | None
    out: Path | None
    iperf3: str | None = None


@dataclass(frozen=True)
class PlaybackReady:
    """Before light. `floor` is the least outage that the fades are valid for, and the reason."""

    words: str
    simulated: bool
    bench: Bench
    launch_w: float
    floor: tuple[str, str] = ("—", "")
    chart: Chart | None = None


@dataclass(frozen=True)
class PlaybackProgress:
    seconds: float
    duration_s: float | None
    rms_error_db: float
    chart: Chart | None


@dataclass(frozen=True)
class PlaybackEnded:
    """`rows` hold each statistic's name, its wanted value and the one that arrived."""

    seconds: float
    words: str
    rows: tuple[tuple[str, str, str], ...]
    recording: Path | None


def _chart(interval_s: float, wanted: Floats, name: str, other: Floats, about: str) -> Chart:
    times_ms = (1e3 * interval_s * np.arange(min(wanted.size, _DRAWN))).tolist()

    def rows(z: Floats) -> Iterator[tuple[float, float]]:
        levels_db = (10 * math.log10(each) if each > 0 else math.nan for each in z[:_DRAWN])
        return zip(times_ms, levels_db, strict=True)

    traces = trace("wanted", "solid", 1, rows(wanted)), trace(name, "thin", None, rows(other))
    return Chart(FADES, "Time (ms)", "Fade (dB)", traces, key_of(traces), about=about)


@contextmanager
def _playback_bench(job: JobContext, bench: Bench | None) -> Iterator[Bench]:
    """The built-in bench gets the fast attenuator and the oscilloscope that a playback needs."""
    if bench is not None:
        yield bench
        return
    fast = replace(
        built_in_config(), attenuator="keysight-33500b", detector="keysight-infiniivision"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / BUILT_IN_FILE
        with simulated_bench(fast, path=path, stop=job.control, progress=job.send) as made:
            built_in, calibration = made
            calibration.save(built_in.calibration_path)
            yield built_in


def _play(
    job: JobContext,
    bench: Bench | None,
    request: PlaybackRequest,
    listen: Callable[[Bench, PlayUpdate], None],
    *,
    overwrite: bool = False,
) -> Played | Campaign:
    experiment = parse_experiment(request.text, request.folder)
    with job.wire_log.listening(alone=True), _playback_bench(job, bench) as used:
        return play(
            experiment,
            used,
            power_w=request.power_w,
            arm=bench is None or consent(job, bench),
            duration_s=request.duration_s,
            out=request.out,
            overwrite=overwrite,
            stop=job.control,
            listen=partial(listen, used),
            iperf3=request.iperf3,
        )


def _ready(briefing: PlayBriefing, bench: Bench) -> PlaybackReady:
    fades = briefing.playback
    words = f"{fades} The mean received power is {units.show_dbm(briefing.received_w)}."
    about = "The start of the fades, and what the attenuator's range leaves of them."
    chart = _chart(fades.interval_s, fades.wanted, "to be played", fades.played, about)
    clipped = 0 < fades.true_down_to <= fades.clipped_low
    limit = "Deeper fades are clipped." if clipped else "Deeper fades come too seldom."
    floor = scientific(fades.true_down_to, 2), limit
    return PlaybackReady(words, briefing.simulated, bench, briefing.launch_w, floor, chart)


def playback(job: JobContext, bench: Bench | None, request: PlaybackRequest) -> PlaybackEnded:
    def forward(used: Bench, update: PlayUpdate) -> None:
        if isinstance(update, PlayBriefing):
            job.send(_ready(update, used))
        elif not isinstance(update, PlayProgress):
            job.send(update)
        elif not job.backlogged:
            drawn = None
            if update.arrived.size:
                drawn = _chart(
                    update.interval_s, update.wanted, "arrived", update.arrived, _ARRIVED
                )
            job.send(
                PlaybackProgress(update.seconds, request.duration_s, update.rms_error_db, drawn)
            )

    played = _play(job, bench, request, forward, overwrite=True)  # The window has asked.
    assert isinstance(played, Played)
    fidelity, recorded = played.fidelity, played.recorded
    words = [f"The playback {f'was {played.stopped}' if played.stopped else 'is complete'}."]
    words += [str(each) for each in (fidelity, recorded) if each] + [f"Seed {played.seed}."]
    rows = tuple(fidelity.rows()) if fidelity else ()
    return PlaybackEnded(played.seconds, " ".join(words), rows, recorded.path if recorded else None)


def _campaign_listener(job: JobContext, path: Path) -> Callable[[Bench, object], None]:
    """It has the losses drawn as each point ends."""
    total_s, began_s = 0.0, math.nan

    def forward(bench: Bench, update: object) -> None:
        nonlocal total_s, began_s
        seconds = time.monotonic() - began_s
        if isinstance(update, CampaignBriefing):
            total_s = update.seconds
            job.send(PlaybackReady(str(update), update.simulated, bench, update.launch_w))
        elif isinstance(update, CampaignStarted):
            began_s = time.monotonic()
            job.send(update)
        elif isinstance(update, PointPlayed):
            so_far = as_stored(path)
            assert isinstance(so_far, Campaign)
            job.send(PlaybackProgress(seconds, total_s, math.nan, campaign_chart([so_far])))
        elif not isinstance(update, PlayProgress):
            job.send(update)
        elif not job.backlogged:
            job.send(PlaybackProgress(seconds, max(total_s, seconds), update.rms_error_db, None))

    return forward


def campaign(job: JobContext, bench: Bench | None, request: PlaybackRequest) -> None:
    """Play an experiment with [playback] into the run file `request.out`."""
    assert request.out is not None
    _play(job, bench, request, _campaign_listener(job, request.out))


def resume_campaign(job: JobContext, bench: Bench, path: Path) -> None:
    with job.wire_log.listening(alone=True):
        listen = partial(_campaign_listener(job, path), bench)
        resume(path, bench, arm=consent(job, bench), control=job.control, listen=listen)
