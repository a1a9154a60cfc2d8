"""The Playback tab's job: the experiment's fades in real time, on steady light."""

import math
import secrets
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...core.checks import Floats
from ...core.output.chart import Chart, key_of, trace
from ...drivers.sim import SimConfig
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
from .bench import consent
from .worker import Port

FADES = "Fades in time"
BUILT_IN_FILE = "built-in.toml"
_DRAWN = 1000  # samples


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
    """Before light: `words` say what the attenuator's range clips."""

    words: str
    true_down_to: float | None
    limited_by: str
    simulated: bool
    chart: Chart | None
    bench: Bench
    launch_w: float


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
def _playback_bench(port: Port, bench: Bench | None) -> Iterator[Bench]:
    """The built-in bench gets the fast attenuator and the oscilloscope that a playback needs."""
    if bench is not None:
        yield bench
        return
    config = SimConfig(
        attenuator="keysight-33500b",
        detector="keysight-infiniivision",
        serial=secrets.token_hex(4).upper(),
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / BUILT_IN_FILE
        with simulated_bench(config, path=path, stop=port.control, progress=port.tell) as made:
            made[1].save(made[0].calibration_path)
            yield made[0]


def playback(port: Port, bench: Bench | None, request: PlaybackRequest) -> PlaybackEnded:
    def tell(news: PlayUpdate) -> None:
        if isinstance(news, PlayBriefing):
            fades = news.playback
            about = "The start of the fades, and what the attenuator's range leaves of them."
            chart = _chart(fades.interval_s, fades.wanted, "to be played", fades.played, about)
            clipped = 0 < fades.true_down_to <= fades.clipped_low
            limit = "Deeper fades are clipped." if clipped else "Deeper fades come too seldom."
            port.tell(
                PlaybackReady(
                    f"{fades} The mean received power is {units.show_dbm(news.received_w)}.",
                    fades.true_down_to,
                    limit,
                    news.simulated,
                    chart,
                    used,
                    news.launch_w,
                )
            )
        elif not isinstance(news, PlayProgress):
            port.tell(news)
        elif not port.backlogged:
            about = (
                "The light that the oscilloscope last recorded, over the fades that were wanted."
            )
            drawn = None
            if news.arrived.size:
                drawn = _chart(news.interval_s, news.wanted, "arrived", news.arrived, about)
            port.tell(PlaybackProgress(news.seconds, request.duration_s, news.rms_error_db, drawn))

    experiment = parse_experiment(request.text, request.folder)
    with port.wire_log.listening(alone=True), _playback_bench(port, bench) as used:
        played = play(
            experiment,
            used,
            power_w=request.power_w,
            arm=bench is None or consent(port, bench),
            duration_s=request.duration_s,
            out=request.out,
            overwrite=True,  # The window has asked.
            stop=port.control,
            listen=tell,
            iperf3=request.iperf3,
        )
    assert isinstance(played, Played)
    fidelity, recorded = played.fidelity, played.recorded
    words = [f"The playback {f'was {played.stopped}' if played.stopped else 'is complete'}."]
    words += [str(each) for each in (fidelity, recorded) if each] + [f"Seed {played.seed}."]
    rows = tuple(fidelity.rows()) if fidelity else ()
    return PlaybackEnded(played.seconds, " ".join(words), rows, recorded.path if recorded else None)


def _campaign_listener(port: Port, bench: Bench, path: Path) -> Callable[[object], None]:
    """It has the losses drawn as each point ends."""
    total_s, began_s = 0.0, math.nan

    def tell(news: object) -> None:
        nonlocal total_s, began_s
        seconds = time.monotonic() - began_s
        if isinstance(news, CampaignBriefing):
            total_s = news.seconds
            ready = PlaybackReady(str(news), None, "", news.simulated, None, bench, news.launch_w)
            port.tell(ready)
        elif isinstance(news, CampaignStarted):
            began_s = time.monotonic()
            port.tell(news)
        elif isinstance(news, PointPlayed):
            so_far = as_stored(path)
            assert isinstance(so_far, Campaign)
            port.tell(PlaybackProgress(seconds, total_s, math.nan, campaign_chart([so_far])))
        elif not isinstance(news, PlayProgress):
            port.tell(news)
        elif not port.backlogged:
            port.tell(PlaybackProgress(seconds, max(total_s, seconds), news.rms_error_db, None))

    return tell


def campaign(port: Port, bench: Bench | None, request: PlaybackRequest) -> None:
    """Play an experiment with [playback] into the run file `request.out`."""
    assert request.out is not None
    experiment = parse_experiment(request.text, request.folder)
    with port.wire_log.listening(alone=True), _playback_bench(port, bench) as used:
        play(
            experiment,
            used,
            power_w=request.power_w,
            arm=bench is None or consent(port, bench),
            out=request.out,
            stop=port.control,
            listen=_campaign_listener(port, used, request.out),
            iperf3=request.iperf3,
        )


def resume_campaign(port: Port, bench: Bench, path: Path) -> None:
    with port.wire_log.listening(alone=True):
        listen = _campaign_listener(port, bench, path)
        resume(path, bench, arm=consent(port, bench), control=port.control, listen=listen)
