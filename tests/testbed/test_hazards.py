"""Every mode on every kind of bench, against every hazard, judged by the simulated light itself.

To add a kind of bench, add a `Column`, and its row to the table in docs/safety.md.
"""

import os
import re
import sqlite3
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import psutil
import pytest
import tomlkit
from benches import eventually, served

from fsoharq.errors import FsoharqError, Refused
from fsoharq.testbed import Control, Packet, calibrate_bench, open_run, play, run
from fsoharq.testbed.operations.lit_bench import Level
from fsoharq.testbed.operations.monitoring import View, monitor
from fsoharq.testbed.running.playing import PlayProgress
from fsoharq.testbed.storage import runfile

LAUNCH_W = 0.1
FAST = {"attenuator": "keysight-33500b", "detector": "rigol-dho"}
OWN_LIGHT = {"laser": None, "attenuator": "keysight-33500b"}


# The modes. Each launches LAUNCH_W, and calls `case.begun()` once it is well under way.
def listener(case, under_way):
    return lambda news: case.begun() if under_way(news) else None


def stretched(case, **tables):
    experiment = {
        "power": {"method": "fixed", "levels": ["100 mW", "100 mW"]},
        "run": {"packets": 10**6, "seed": 1, "sampling": "plain"},
    }
    listen = listener(case, lambda news: isinstance(news, Packet))
    run(
        experiment | tables, case.path, out=case.out, arm=case.arm, control=case.stop, listen=listen
    )


def recorded_fades(case, seconds_each):
    """Twenty different fades, from 0.1 to 2."""
    knots_db = np.random.default_rng(1).uniform(-10, 3, 20)
    fades_db = np.interp(np.arange(4000) / 200, np.arange(20), knots_db, period=20)
    np.save(trace := case.out.with_name("fades.npy"), 10 ** (fades_db / 10))
    return {"trace": trace, "sample_rate": f"{200 / seconds_each} Hz"}


def real_timing(case, seconds_each=0.03, packets=10**5):
    stretched(
        case,
        channel={"snr_db": 36} | recorded_fades(case, seconds_each),
        harq={"receiver": "ldpc", "rate": 0.7, "round_interval": "8 ms"},
        code={"bits": 128},
        power={"method": "fixed", "levels": ["50 mW", "100 mW"]},
        run={"timing": "real", "packets": packets, "seed": 1},
    )


def playback(seconds_each):
    def start(case):
        listen = listener(case, lambda news: isinstance(news, PlayProgress))
        fades = {"channel": recorded_fades(case, seconds_each)}
        play(fades, case.path, power_w=LAUNCH_W, arm=case.arm, stop=case.stop, listen=listen)

    return start


def campaign(received):
    def start(case):
        listen = listener(case, lambda news: isinstance(news, PlayProgress))
        night = {"channel": recorded_fades(case, 0.05), "playback": {"received": received}}
        power_w = LAUNCH_W if case.sim.laser else None
        options = {"out": case.out, "arm": case.arm, "stop": case.stop, "listen": listen}
        play(night, case.path, power_w=power_w, **options)

    return start


def attenuator_is_open(sim):
    return sim.path.voltage.waveform is not None or sim.path.voltage.target < 4.99


def without_detector(text):
    curve = "[attenuator]\ncurve = [[0, 0], [3, 3.2], [5, 23.5]]"
    return text.partition("[detector]")[0].replace("[attenuator]", curve)


def calibration(case):
    """The hazard comes while the attenuator hides the laser."""
    listen = listener(case, lambda news: getattr(news, "stage", "") == "attenuator" and news.x > 3)
    calibrate_bench(case.path, arm=case.arm, stop=case.stop, listen=listen)


def alignment(case):
    top, listen = Level(LAUNCH_W, "W"), listener(case, lambda news: isinstance(news, View))
    monitor(case.path, arm=case.arm, top=top, first=[top], stop=case.stop, listen=listen)


@dataclass(frozen=True)
class Hazard:
    """`limit` is the key that is set to the light as planned. `cause` is found in the error."""

    strike: Callable
    cause: str
    limit: str = ""


def brighter_laser(case):
    case.sim.path.truth.slope_w_per_a *= 10 ** (case.rise_db / 10)


def clearer_path(case):
    case.sim.path.extra_loss_db = -case.rise_db


def pulled_fibre(case):
    case.sim.path.extra_loss_db = 100


def locked_file(case):
    other = sqlite3.connect(case.out, timeout=30, isolation_level=None, check_same_thread=False)
    case.cleanup.enter_context(closing(other)).execute("BEGIN IMMEDIATE")
    end = runfile.Writer.end

    def end_soon_in_the_dark(*arguments):
        """The lock stays. Only a wait for it with the light on would count, so that is kept."""
        wait_s = runfile._ENDING_LOCK_WAIT_S if case.is_lit(case.sim) else 0.01
        with mock.patch.object(runfile, "_ENDING_LOCK_WAIT_S", wait_s):
            end(*arguments)

    case.cleanup.enter_context(mock.patch.object(runfile.Writer, "end", end_soon_in_the_dark))


HAZARDS = {
    "max_power": Hazard(brighter_laser, "laser.max_power|over the limit", "laser.max_power"),
    "attenuator": Hazard(brighter_laser, "attenuator.max_input", "attenuator.max_input"),
    "detector": Hazard(clearer_path, "detector.max_input", "detector.max_input"),
    "lost beam": Hazard(pulled_fibre, "blocked"),
    "run file": Hazard(locked_file, "locked"),
}


@dataclass(frozen=True)
class Column:
    """A mode on a kind of bench, with the options of its simulator, and any edit of its file.

    The laser must go off for every hazard but those that are `absent`, and those that are `told`
    before consent, in words that match. `share` is of the limit, for a mode that stays under it.
    """

    start: Callable
    options: dict = field(default_factory=dict)
    absent: tuple[str, ...] = ()
    told: dict[str, str] = field(default_factory=dict)
    edit: Callable[[str], str] = str
    share: float = 1.0
    is_lit: Callable = lambda sim: sim.laser.on


OVER_A_LIMIT = ("max_power", "attenuator", "detector")
COLUMNS = {
    "A run in stretched timing": Column(stretched),
    "A run in real timing": Column(real_timing, FAST | {"generator": "keysight-33500b"}),
    "A run that fades by the laser": Column(
        stretched, {"attenuator": None, "still_path": True}, absent=("attenuator",)
    ),
    "A run on a path that fades by itself": Column(
        stretched,
        {"attenuator": None, "coherence_s": 1e-3},
        absent=("attenuator",),
        told=dict.fromkeys(("max_power", "lost beam"), "looks like a fade"),
    ),
    "A run by a control voltage": Column(
        stretched, {"laser": "siglent-sdg", "attenuator": "siglent-sdg"}
    ),
    "A run on a source-meter": Column(stretched, {"laser": "keithley-2400"}),
    "`play`, with an oscilloscope": Column(playback(0.05), FAST, absent=("run file",)),
    "`play`, with a power meter": Column(
        playback(0.05),
        {"attenuator": "keysight-33500b"},
        absent=("run file",),
        told=dict.fromkeys(OVER_A_LIMIT, "power meter"),
    ),
    "A campaign, with an oscilloscope": Column(campaign("13 dBm"), FAST),
    "A campaign on a transmitter": Column(
        campaign("-17 dBm"),
        OWN_LIGHT,
        absent=("max_power",),
        told=dict.fromkeys(("attenuator", "detector"), "power meter"),
        is_lit=attenuator_is_open,
    ),
    "The same, with no detector": Column(
        campaign("-17 dBm"),
        OWN_LIGHT,
        absent=("max_power", "detector"),
        told=dict.fromkeys(("attenuator", "lost beam"), "no detector"),
        edit=without_detector,
        is_lit=attenuator_is_open,
    ),
    "Calibration": Column(calibration, absent=("run file",), share=0.95),
    "Alignment": Column(alignment, absent=("lost beam", "run file")),
}


def with_limit(sim, path, key):
    table, name = key.split(".")
    loss_db = sim.label.path_loss_db if table == "detector" else 0
    tables = tomlkit.parse(path.read_text("utf-8"))
    tables[table][name] = f"{1.002 * LAUNCH_W * 10 ** (-loss_db / 10):.6g} W"
    path.write_text(tomlkit.dumps(tables), "utf-8")


def seconds_lit(folder, column, hazard):
    """From the hazard until the light was off. The work must end with the hazard's cause."""
    with served(folder, column.edit, **column.options) as (sim, path), ExitStack() as cleanup:
        if hazard.limit:
            with_limit(sim, path, hazard.limit)
        case = SimpleNamespace(sim=sim, path=path, out=folder / "run.sqlite", cleanup=cleanup)
        case.arm, case.stop, case.rise_db = True, Control(), 1.01 - 10 * np.log10(column.share)
        lit_s, detected_w = [], sim.path.detected_w

        def slowly(*arguments, **keywords):
            """Like a real detector, so that no mode simply finishes within the 2 s."""
            time.sleep(0.003)
            return detected_w(*arguments, **keywords)

        def time_the_light():
            began_s = time.monotonic()
            while column.is_lit(sim) and time.monotonic() < began_s + 15:
                time.sleep(0.01)
            lit_s.append(time.monotonic() - began_s)
            if column.is_lit(sim):
                case.stop.request("the light stayed on")

        timer = threading.Thread(target=time_the_light)

        def begun():
            if timer.ident is None:
                assert column.is_lit(sim)
                sim.path.detected_w = slowly
                hazard.strike(case)
                timer.start()

        case.begun, case.is_lit = begun, column.is_lit
        with pytest.raises(FsoharqError, match=hazard.cause):
            column.start(case)
        timer.join()
        return lit_s[0]


def require_prompt(seconds):
    """Two seconds, or as many more as an overloaded machine makes of them."""
    assert seconds < 2 * max(1, psutil.getloadavg()[0] / os.cpu_count())


def cells(wanted):
    return [
        pytest.param(column, hazard, id=f"{name}-{hazard}")
        for name, column in COLUMNS.items()
        for hazard in HAZARDS
        if verdict(column, hazard) == wanted
    ]


def verdict(column, hazard):
    return "–" if hazard in column.absent else "Told" if hazard in column.told else "Off"


@pytest.mark.parametrize(("column", "hazard"), cells("Off"))
def test_the_light_is_off_within_two_seconds(tmp_path, column, hazard):
    require_prompt(seconds_lit(tmp_path, column, HAZARDS[hazard]))


@pytest.mark.parametrize(("column", "hazard"), cells("Told"))
def test_what_a_bench_cannot_see_in_time_is_told_before_consent(tmp_path, caplog, column, hazard):
    assert re.search(column.told[hazard], said_before_consent(tmp_path, caplog, column))


def said_before_consent(folder, caplog, column):
    said = []
    with served(folder, column.edit, **column.options) as (sim, path):
        case = SimpleNamespace(sim=sim, path=path, out=folder / "run.sqlite", stop=Control())
        case.arm = lambda _: said.append(caplog.text)
        with pytest.raises(Refused, match="not confirmed"):
            column.start(case)
        assert sim.path.peak_launch_w == 0
    return said[0]


def test_a_slow_bench_says_how_long_it_may_take(tmp_path, caplog):
    assert "may stay on" not in said_before_consent(tmp_path, caplog, Column(stretched))
    slow = Column(
        stretched, edit=lambda text: text.replace("[attenuator]", '[attenuator]\nsettle="3 s"')
    )
    seconds = re.search(
        r"may stay on for about (\d+) s", said_before_consent(tmp_path, caplog, slow)
    )
    assert 6 <= int(seconds[1]) <= 12


def with_a_scope_that_keeps_time(start):
    """Its records take as long as they last, so the clock says which fades they hold."""

    def slower(case):
        case.sim.detector.config = replace(case.sim.detector.config, realistic=True)
        start(case)

    return slower


def test_fades_of_ten_seconds_hide_no_rise(tmp_path):
    column = Column(with_a_scope_that_keeps_time(playback(10)), FAST)
    require_prompt(seconds_lit(tmp_path, column, HAZARDS["max_power"]))


def test_real_timing_at_the_limit_is_not_interrupted_for_references(tmp_path):
    """Each would start the fades again. One is taken at the start, and one at the end."""
    with served(tmp_path, **FAST, generator="keysight-33500b") as (sim, path):
        with_limit(sim, path, "laser.max_power")
        case = SimpleNamespace(sim=sim, path=path, out=tmp_path / "run.sqlite", arm=True)
        case.stop, case.begun = Control(), lambda: None
        with_a_scope_that_keeps_time(partial(real_timing, seconds_each=0.4, packets=1200))(case)
    assert sum(event.kind == "reference" for event in open_run(case.out).events) == 2


@pytest.mark.parametrize("hazard", ["detector", "run file"])
def test_the_light_is_watched_between_packets_that_are_far_apart(tmp_path, hazard):
    def long_idle(case):
        def strike_while_idle():
            eventually(lambda: case.sim.path.peak_launch_w > 0.99 * LAUNCH_W)
            case.begun()

        threading.Thread(target=strike_while_idle).start()
        stretched(case)

    def edit(text):
        return text.replace("[fading]", '[fading]\nidle = "60 s"')

    column = Column(long_idle, {"attenuator": None, "coherence_s": 1e-3}, edit=edit)
    require_prompt(seconds_lit(tmp_path, column, HAZARDS[hazard]))


def test_the_manual_states_this_table():
    text = (Path(__file__).parents[2] / "docs" / "safety.md").read_text("utf-8")
    for name, column in COLUMNS.items():
        assert f"| {name} | {' | '.join(verdict(column, each) for each in HAZARDS)} |" in text
