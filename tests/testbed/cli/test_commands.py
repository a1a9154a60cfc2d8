"""The commands as a user types them."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from benches import experiment_text, running, served, without_sockets

from fsoharq import __version__
from fsoharq.testbed.operations.simulated import write_bench


def strict(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


def written(text, name="experiment.toml"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def test_the_main_job(cli):
    done = cli("run", written("[run]\nseed = 1"))
    assert done.status == 0
    (path,) = Path("runs").iterdir()
    assert len((done.err + done.out).splitlines()) <= 12
    assert "exact" not in done.err + done.out
    assert "3.8×" in cli("show", path, "--verbose").out
    for wanted in ("SIMULATED", "137.9, 218.4", "0.03878", "P0 = 200 mW", "Throughput", str(path)):
        assert wanted in done.out
    assert cli("show", path).out == done.out
    shown = strict(cli("show", path, "--json").out)
    assert (shown["run"], shown["status"], shown["simulated"]) == (str(path), "complete", True)
    (point,) = shown["points"]
    assert point["measured"]["packets"] == 2000
    assert point["measured"]["outage"] == pytest.approx(point["theory"]["outage"], rel=0.1)
    assert strict(cli("resume", path, "--json").out) == shown
    assert strict(cli("export", path, "--out", "a.csv", "--json").out)["files"] == [
        "a.csv",
        "a.summary.csv",
    ]
    before = path.read_bytes()
    assert cli("run", "--out", path).status == 2
    assert path.read_bytes() == before


def test_plan_prints_strict_json_even_for_a_silent_first_round(cli):
    text = "[harq]\nscheme = ['cc', 'ir']\n[power]\nmethod = 'fixed'\nlevels = ['0 W', '350 mW']"
    printed = strict(cli("plan", written(text), "--json").out)
    assert printed.keys() == {"points"}
    cc, ir = (point["theory"] for point in printed["points"])
    assert cc["outage"] == pytest.approx([1, 2.4992682994e-02])
    assert cc["asymptote"][0] is None
    assert ir.keys() - cc.keys() == {"bound"}


def test_plan_answers_the_designers_questions(cli):
    def only(*arguments):
        return strict(cli("plan", *arguments, "--json").out)["points"][0]

    # The least outage at 200 mW and 60 dB is 0.0103165, so the inverse must lead back there.
    assert only("--target-outage", 0.0103166)["average_w"] == pytest.approx(0.2, rel=0.01)
    assert only("--target-outage", 0.0103166, "--least", "snr")["snr_db"] == pytest.approx(
        60, abs=0.05
    )
    assert only("--best-rate")["theory"]["throughput"] > 2.0319
    assert cli("plan", "--target-outage", "nan").status == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("run", "missing.toml"), "missing.toml does not exist"),
        (("run", "bad.toml"), "power.peak"),
        (("run", "."), "folder"),
        (("run", "--out", "bad.toml/run.sqlite"), "cannot be made"),
        (("run", "--out", "x" * 300), "cannot be made"),
        (("plan", "measured.toml"), "--bench"),
        (("show", "bad.toml"), "run file"),
        (("resume", "missing.sqlite"), "does not exist"),
        (("check", "--bench", "bad.toml"), "power: unknown key"),
        (("off", "--bench", "bad.toml"), "laser"),
        (("sim", "--bench", "bad.toml"), "not a simulated bench"),
        (("sim", "--bench", "new.toml", "--laser", "aroyo"), "arroyo"),
        (("sim", "--bench", "new.toml", "--latency", "5"), "--latency"),
    ],
)
def test_bad_input_exits_2_with_one_line(cli, arguments, words):
    written("[power]\npeak = 350", "bad.toml")
    written("[channel]\nsnr_db = 'measured'", "measured.toml")
    done = cli(*arguments, "--json")
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert words in done.err
    assert sorted(path.name for path in Path().iterdir()) == ["bad.toml", "measured.toml"]


@pytest.mark.parametrize("command", [("run", "experiment.toml"), ("calibrate",)])
def test_light_needs_arm(cli, bench, command):
    written(experiment_text())
    done = cli(*command, "--bench", bench.path)
    assert done.status == 2
    assert "--arm" in done.err
    assert bench.sim.laser.received == []


@pytest.mark.skipif(os.name == "nt", reason="needs a pty")
@pytest.mark.parametrize(("answer", "status"), [(b"yes\n", 0), (b"\n", 2)])
def test_a_yes_at_the_prompt_arms(cli, bench, monkeypatch, answer, status):
    ours, theirs = os.openpty()
    with os.fdopen(ours, "wb", buffering=0) as keyboard, os.fdopen(theirs) as terminal:
        keyboard.write(answer)
        monkeypatch.setattr(sys, "stdin", terminal)
        done = cli("run", written(experiment_text(5)), "--bench", bench.path)
    assert done.status == status
    assert done.err.index("should take about") < done.err.index("up to 350 mW")
    assert (bench.sim.path.peak_launch_w > 0) == (status == 0)


def test_check_gives_no_light_and_says_what_to_do(cli, bench):
    assert cli("check", "--bench", bench.path, "--wire-log", "wire.log").status == 0
    assert "*IDN?" in Path("wire.log").read_text()
    bench.sim.laser.interlock_open = True
    bench.sim.laser.tec_on = False
    bench.path.with_suffix(".calibration.json").unlink()
    addresses = {role: each.address for role, each in bench.sim.label.connections.items()}
    text = bench.path.read_text(encoding="utf-8")
    written(text.replace(addresses["detector"], addresses["attenuator"]), bench.path)
    done = cli("check", "--bench", bench.path, "--json")
    failed = {
        each["subject"]: each["remedy"]
        for each in strict(done.out)["checks"]
        if each["level"] == "failed"
    }
    assert done.status == 1
    assert failed.keys() == {"interlock", "TEC", "detector", "calibration"}
    assert "detector.address" in failed["detector"]
    assert not any("OUTP 1" in message for message in bench.sim.laser.received)


def test_off_needs_only_the_laser(cli, bench):
    bench.sim.laser.set_output(True)
    address = bench.sim.label.connections["laser"].address
    written(
        f'[laser]\ndriver = "thorlabs-itc4000"\naddress = "{address}"\nmax_powr = 1\n[x]', "b.toml"
    )
    assert strict(cli("off", "--bench", "b.toml", "--json").out)["off"] is True
    assert not bench.sim.laser.on


def test_off_that_is_not_confirmed_shouts(cli, bench, monkeypatch):
    monkeypatch.setattr("fsoharq.drivers.safety.shutdown.switch_off.__defaults__", (0.2,))
    bench.sim.laser.set_output(True)
    bench.sim.laser.inject("ignored", count=None)
    done = cli("off", "--bench", bench.path)
    assert done.status == 1
    assert "THE LASER MAY STILL BE ON" in done.err


def test_calibrate_from_a_table_keeps_the_calibration_before(cli, bench):
    truth = bench.sim.path.truth
    rows = (
        f"{ma};{truth.light_w(ma / 1e3) * 1e3:.4f}".replace(".", ",") for ma in range(0, 950, 10)
    )
    written("\n".join(["current (mA);power (mW)", *rows]), "li.csv")
    lines = bench.path.read_text(encoding="utf-8").splitlines()
    written("\n".join(line for line in lines if "path_loss" not in line), bench.path)
    before = bench.path.with_suffix(".calibration.json").read_bytes()
    arguments = ("--bench", bench.path, "--arm", "--li-table", "li.csv", "--plot", "cal.png")
    with without_sockets(bench.sim):
        done = cli("calibrate", *arguments, "--json")
    assert strict(done.out)["path_loss_db"] == pytest.approx(truth.insertion_loss_db, abs=0.05)
    assert Path("bench.calibration.previous.json").read_bytes() == before
    assert Path("cal.png").read_bytes().startswith(b"\x89PNG")
    assert cli("run", written(experiment_text(5)), "--bench", bench.path, "--arm").status == 0


def test_instruments_lists_the_drivers_without_a_network_scan(cli, monkeypatch):
    asked = []
    monkeypatch.setattr(
        "fsoharq.drivers.transport.diagnosis.attached", lambda scan: asked.append(scan) or []
    )
    assert "oz-dd100" in cli("instruments").out
    assert asked == [False]


def test_sim_serves_a_calibrated_bench_until_stopped(cli):
    with running("sim", "--bench", "sim.toml") as process:
        assert process.stdout.readline() == "ready\n"
        assert "TCPIP::127.0.0.1::" in Path("sim.toml").read_text(encoding="utf-8")
        done = cli("run", written(experiment_text(20)), "--bench", "sim.toml", "--arm", "--json")
        assert strict(done.out)["simulated"] is True
        process.terminate()
        assert process.wait() == 128 + signal.SIGTERM


def printed_and_loaded(*arguments):
    """The words that a command prints, and the names of the modules that it loads."""
    script = (
        "import atexit, sys; from fsoharq.testbed.cli import main;"
        "atexit.register(lambda: print(*sys.modules)); main()"
    )
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return set(subprocess.check_output(command, text=True).split())


def test_help_loads_nothing_heavy(cli):
    assert cli("--version").out == f"fsoharq {__version__}\n"
    words = printed_and_loaded("--help")
    assert "resume" in words
    assert not {"cvxpy", "PyQt6", "scipy", "numpy", "matplotlib", "pyvisa"} & words


def test_off_does_not_wait_for_the_theory_to_load(bench):
    bench.sim.laser.set_output(True)
    assert "scipy" not in printed_and_loaded("off", "--bench", bench.path)
    assert not bench.sim.laser.on


def test_off_gets_past_a_broken_file_and_a_bad_log(cli, bench):
    bench.sim.laser.set_output(True)
    text = bench.path.read_text(encoding="utf-8").replace('"2 W"', "2 W").replace('"950 mA"', "9 A")
    done = cli("off", "--bench", written(text, "broken.toml"), "--wire-log", "broken.toml")
    assert (done.status, bench.sim.laser.on) == (0, False)
    assert Path("broken.toml").read_text(encoding="utf-8") == text
    assert "NOT switched off" in cli("off", "--bench", "missing.toml").err


def test_sim_keeps_a_bench_file_that_was_edited(tmp_path):
    path = tmp_path / "sim.toml"
    text = 'address = "TCPIP::127.0.0.1::{}::SOCKET"\nmax_power = "{} mW"'.format
    assert write_bench(path, text(5000, 400)) is None
    assert write_bench(path, text(5001, 400)) is None
    path.write_text(text(5001, 20))
    assert write_bench(path, text(5002, 400)).read_text() == text(5001, 20)


@pytest.mark.usefixtures("unrendered")
def test_closed_streams_and_odd_names_are_no_trouble(cli, finished, monkeypatch):
    odd = shutil.copy(finished.path, "\udcff.sqlite" if sys.platform == "linux" else "ξ.sqlite")
    assert cli("report", odd, "--out", "page.html").status == 0
    monkeypatch.setattr(sys, "stderr", None)
    assert cli("show", "missing", "--json").out == ""
    monkeypatch.setattr(sys, "stdout", None)
    assert cli("show", odd).status == 0


def test_a_caution_is_printed_once(cli, tmp_path, caplog):
    with served(tmp_path, laser="keithley-2400") as (_, path):
        done = cli("run", written(experiment_text(2)), "--bench", path, "--arm")
    assert (done.err + caplog.text).count("does not enforce") == 1
    assert "not monitored" in caplog.text
