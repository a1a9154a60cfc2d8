"""The window's speed, at 1366×700. It uses the display if there is one, and else draws offscreen.

    python benchmarks/window.py          (or under `xvfb-run`)
    python benchmarks/window.py quick    one pair of runs, two presses, and no planning or replay

Event-loop delay: for an event due every 5 ms, how long after that the loop next ran a timer. A
stall thus counts once for every event that it held up. It is taken with the Live tab in view
while packets flow, coded or not, with stretched or real timing; on the Align and Playback tabs;
and while the preview solves and a sweep is planned.

Packet rate: from the first packet to the last in the run file, on the built-in bench. The window
and `fsoharq run` alternate, and the ratio is the median.

Redraw and memory: a short real run's packets are replayed, through the code that a run feeds, up
to 10⁴ and on to 10⁶. The redraw is of the whole Live tab, from a fresh snapshot. The memory is
the resident size of this process, which then holds the worker's part as well as the window's.

The off button: from the press until the command is sent, and until a simulated laser in a third
process obeys it, which waits for any record that its oscilloscope is computing. Each is the worst
of three.
"""

import gc
import itertools
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import datetime
from multiprocessing.connection import Connection
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if sys.platform == "linux" and not os.environ.get("DISPLAY"):
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

import numpy as np
import psutil
from PyQt6.QtCore import QEventLoop, QSettings, Qt, QTimer
from PyQt6.QtWidgets import QApplication

from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.gui.charts.live import Live
from fsoharq.gui.forms.drafts import Draft
from fsoharq.gui.jobs.worker import as_lines
from fsoharq.gui.window import Memory, Window
from fsoharq.testbed import Packet, calibrate_bench, open_run, parse_experiment, run
from fsoharq.testbed.operations.simulated import bench_text
from fsoharq.testbed.records import Progress, RunRecord, Started
from fsoharq.testbed.settings.presets import PRESETS

QUICK = "quick" in sys.argv[1:]
TICK_S, PACKETS = 0.005, 2000
PAIRS, PRESSES = (1, 2) if QUICK else (3, 3)
CODED = '[harq]\nreceiver = "ldpc"\n[power]\nmethod = "equal"\n[run]\nsampling = "adaptive"'
REAL = """
[channel]
coherence_time = "10 ms"
[harq]
receiver = "ldpc"
round_interval = "8 ms"
[power]
method = "equal"
[run]
timing = "real"
packets = 1000000
"""
MODEM = {"generator": "keysight-33500b", "detector": "keysight-infiniivision"}
REAL_TIME = MODEM | {"attenuator": "keysight-33500b", "detector": "rigol-dho"}
SLOW = "in a coded run", "in a run with real timing", "in a playback"
Row = tuple[str, str]


def text(packets: int) -> str:
    return f'[power]\nmethod = "equal"\n[run]\npackets = {packets}\nseed = 1\n'


def until(done: Callable[[], object]) -> list[float]:
    """Run the event loop, and return the delay of each event that fell due."""
    loop, timer, ran = QEventLoop(), QTimer(), [time.perf_counter()]

    def tick() -> None:
        ran.append(time.perf_counter())
        if done():
            loop.quit()

    timer.setTimerType(Qt.TimerType.PreciseTimer)
    timer.timeout.connect(tick)
    timer.start(round(1e3 * TICK_S))
    loop.exec()
    due = np.arange(ran[0], ran[-1], TICK_S)
    return list(np.array(ran)[np.searchsorted(ran, due)] - due)


def lasting(seconds: float) -> list[float]:
    end = time.monotonic() + seconds
    return until(lambda: time.monotonic() > end)


def delay_row(when: str, delays: list[float]) -> Row:
    found = f"{1e3 * np.quantile(delays, 0.99):.0f} ms (worst {1e3 * max(delays):.0f} ms)"
    return f"Event-loop delay {when}, 99th percentile", found


def packet_rate(path: Path) -> float:
    times = open_run(path).packets()["time_s"]
    return float((times.size - 1) / (times[-1] - times[0]))


def running(window: Window, folder: Path) -> list[Row]:
    (folder / "e.toml").write_text(text(PACKETS))
    window.experiment.open(folder / "e.toml")
    ratios, rates, delays = [], [], []
    for pair in range(PAIRS):
        out = folder / f"{pair}.sqlite"
        command = [sys.executable, "-m", "fsoharq", "run", folder / "e.toml", "--out", out]
        subprocess.run(command, check=True, capture_output=True)
        window.start()
        until(lambda: window.live.run)
        delays += until(lambda: window.session.idle)
        assert window.live.run
        rates.append(packet_rate(window.live.run.path))
        ratios.append(rates[-1] / packet_rate(out))
    found = (
        f"{statistics.median(ratios):.2f}× ({min(ratios):.2f} to {max(ratios):.2f}), "
        f"at {statistics.median(rates):,.0f} a second"
    )
    return [
        delay_row("in a run", delays),
        ("Packet rate over the command line's", found),
    ]


def sweeping(window: Window) -> list[Row]:
    sweep = PRESETS["Outage against rate"].replace('"sca"', '"constant"')
    window.experiment.replace(Draft(sweep), "")
    window.start()
    until(lambda: window.live.run)
    delays = lasting(6)
    window.session.stop("enough")
    until(lambda: window.session.idle)
    return [delay_row("in a sweep of six curves", delays)]


def aligning(window: Window) -> list[Row]:
    """At zero current the reading is noise, which is the slowest line to draw."""
    window.tabs.setCurrentWidget(window.align)
    window.align.alignment.begin(light=True)
    until(lambda: window.align.alignment.view)
    lasting(0 if QUICK else 30)  # The strip fills.
    delays = lasting(6)
    window.tabs.setCurrentWidget(window.live)
    until(lambda: window.session.idle)
    return [delay_row("in an alignment", delays)]


def planning(window: Window) -> list[Row]:
    window.experiment.replace(Draft(PRESETS["Outage against rate"].replace('"equal", ', "")), "")
    window.tabs.setCurrentWidget(window.experiment)
    delays = until(lambda: len(window.experiment.methods.chart.x_names) > 4)
    window.start()
    end = time.monotonic() + 6
    delays += until(lambda: window.live.run or time.monotonic() > end)
    window.session.stop("enough")
    until(lambda: window.session.idle)
    return [delay_row("in planning", delays)]


def scale(window: Window, folder: Path) -> list[Row]:
    records: list[RunRecord] = []
    run(parse_experiment(text(1024)), out=folder / "replayed.sqlite", listen=records.append)
    packets = itertools.cycle([each for each in records if isinstance(each, Packet)])
    progress = next(each for each in records if isinstance(each, Progress))
    live = Live(window.session.updates.emit, lambda: False)
    live(next(each for each in records if isinstance(each, Started)))
    window.tabs.setCurrentWidget(window.live)

    def feed(count: int) -> None:
        for packet in itertools.islice(packets, count):
            live(packet)
        live(progress)

    def redraw_s() -> float:
        with live:  # whose end makes a snapshot, however recent the last
            feed(40)
        start = time.perf_counter()
        for view in window.live.charts:
            view.draw_now()
        window.live.repaint()
        return time.perf_counter() - start

    found, fed = [], 0
    for goal in (10**4, 10**6):
        for _ in range((goal - fed) // 1000 - 1):
            feed(1000)
            QApplication.processEvents()
        fed = goal
        lasting(0.6)
        seconds = statistics.median(redraw_s() for _ in range(25))
        found.append((1e3 * seconds, psutil.Process().memory_info().rss / 1e6))
    return [
        (
            f"{what} at 10⁶ packets over 10⁴",
            f"{b / a:.2f}× ({b:.0f} and {a:.0f} {unit})",
        )
        for what, unit, a, b in zip(("Redraw", "Memory"), ("ms", "MB"), *found, strict=True)
    ]


def serve(pipe: Connection, instruments: dict[str, str]) -> None:
    config = SimConfig(serial=f"B{os.getpid()}", timeout_s=1.0, **instruments)
    with SimBench(config) as sim:
        pipe.send(bench_text(sim.label, config))
        while (order := pipe.recv()) is not None:
            if order == "stall":
                sim.detector.inject("timeout")
            else:
                heard = zip(sim.laser.received_at, sim.laser.received, strict=False)
                pipe.send(next(at for at, sent in heard if at > order and "OUTP 0" in sent))


def light(window: Window, when: str) -> None:
    """Begin that kind of work, and return once its results flow."""
    session = window.session
    if when == "in an alignment":
        window.go("Align")
        window.align.alignment.begin(light=True)
    elif when == "in a playback":
        window.go("Playback")
        window.playback.play.click()
    else:
        window.start()
    queue_running = {
        "alignment": lambda: window.align.alignment.view,
        "playback": lambda: window.playback.error.value.text().endswith("dB"),
        "run": lambda: window.live.strip.shown,
    }[session.job]
    until(lambda: session.question or session.idle)
    session.answer(True)
    until(lambda: queue_running() or session.idle)
    assert not session.idle, window.status_bar.notice.text.text()


def sent_s(window: Window, pressed_s: float) -> float:
    """From a press to the off command in the wire log, be it the worker's or the window's own."""
    session, heard = window.session, []
    link = session.instruments.wire.connect(heard.append)
    session.instruments.order("wire")
    until(lambda: heard)
    session.instruments.wire.disconnect(link)
    lines = heard[0] + as_lines(session.laser.wire_log.messages.copy())
    times_s = (datetime.fromisoformat(line[:26]).timestamp() for line in lines if "OUTP 0" in line)
    return min(each for each in times_s if each > pressed_s) - pressed_s


def switching_off(
    window: Window, path: Path, instruments: dict[str, str], experiment: str, *cases: str
) -> list[Row]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    server = context.Process(target=serve, args=(theirs, instruments), daemon=True)
    server.start()
    path.write_text(ours.recv(), encoding="utf-8")
    calibrate_bench(path, arm=True)
    window.bench.open(path)
    window.experiment.replace(Draft(experiment), "")
    rows = []
    for when in cases:
        took = []
        for press in range(PRESSES):
            if when != "with no job":
                light(window, when)
            if when in SLOW and not press:
                window.live.views.setCurrentIndex(3)  # the signal, which is dearest to draw
                rows.append(delay_row(when, lasting(6 if QUICK else 12)))
            if when == "in a stalled read":
                ours.send("stall")
            lasting(0.2 + 0.013 * press)
            assert when == "with no job" or window.session.laser.on
            pressed, pressed_s = time.monotonic(), time.time()
            window.safety.off.click()
            until(lambda: window.session.idle)
            ours.send(pressed)
            took.append((sent_s(window, pressed_s), ours.recv() - pressed))
        sent_ms, obeyed_ms = 1e3 * np.max(took, axis=0)
        rows.append(
            (f"The off command {when}", f"sent {sent_ms:.0f} ms, obeyed {obeyed_ms:.0f} ms")
        )
    ours.send(None)
    server.join()
    return rows


def main() -> None:
    app = QApplication([])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        window = Window(Memory(QSettings(str(folder / "ini"), QSettings.Format.IniFormat)))
        window.runner.folder = folder
        window.tabs.setCurrentWidget(window.live)
        window.resize(1366, 700)
        window.show()
        gc.freeze()  # as `run_window` does
        lasting(1)
        rows = [*running(window, folder), *sweeping(window), *aligning(window)]
        if not QUICK:
            rows += planning(window) + scale(window, folder)
        plain = "in a run", "in a stalled read", "in an alignment", "with no job"
        rows += switching_off(window, folder / "plain.toml", {}, text(10**8), *plain)
        rows += switching_off(window, folder / "coded.toml", MODEM, CODED, SLOW[0])
        rows += switching_off(window, folder / "real.toml", REAL_TIME, REAL, *SLOW[1:])
        window.close()
    print(f"| Work ({app.platformName()}) | Measured |\n|---|---|")
    for row in rows:
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
