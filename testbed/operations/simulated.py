"""A simulated bench, set up as a user would set up a real one: from its labels."""

import os
import re
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import psutil
import tomlkit

from ...calibration import Calibration, Step
from ...core.output.files import check_output, replacing
from ...drivers.roles import Connection, Identity, Role
from ...drivers.safety.stopping import Stop
from ...drivers.sim import Label, SimConfig, spawn
from ...errors import InputError
from ..settings import units
from ..settings.bench import Bench, calibration_beside, parse_bench
from ..settings.toml import read_settings
from .calibrating import measure_bench

SIMULATED_MARK = "# A simulated bench, written by fsoharq."
_METER = "# A second power meter is at its laser, on port "
_OPTION_UNITS = {"min_voltage": "V", "max_voltage": "V", "external_limit": "A"}
_PORTS = re.compile(
    r"127\.0\.0\.1(::?|,|::hislip0,)\d+|/dev/(pts/|ttys)\d+|[^\s\"]*fsoharq[^\s\"]*"
)


class Served(Protocol):
    """All that the controller may know of a simulator."""

    @property
    def label(self) -> Label: ...

    def set_fading(self, on: bool) -> None: ...


def bench_text(label: Label, config: SimConfig, power_scale: float = 1.0) -> str:
    def table(role: Role, **amounts: tuple[float | None, str]) -> dict[str, Any]:
        connection = label.connections[role]
        shown = {key: units.show(value, unit, 9) for key, (value, unit) in amounts.items() if value}
        where = {"driver": connection.driver, "address": connection.address}
        if connection.timeout_s != Connection.timeout_s:
            shown["timeout"] = units.show(connection.timeout_s, "s")
        options = {
            key: units.show(value, _OPTION_UNITS[key]) if key in _OPTION_UNITS else value
            for key, value in connection.options.items()
        }
        return where | options | shown

    tables: dict[str, Any] = {
        "power_scale": power_scale,
        "path_loss": units.show(label.path_loss_db, "dB", 6),
    }
    if "laser" in label.connections:
        tables["laser"] = table(
            "laser",
            wavelength=(label.wavelength_m, "m"),
            max_power=(label.max_power_w, "W"),
            max_current=(label.max_current_a, "A"),
        )
    else:
        del tables["power_scale"]
        tables["transmitter"] = {
            "wavelength": units.show(label.wavelength_m, "m"),
            "power": units.show(label.max_power_w, "W"),
        }
    if "generator" in label.connections:
        tables["generator"] = table("generator")
    for role in ("range_attenuator", "attenuator"):
        if role in label.connections:
            tables[role] = table(role, max_input=(label.attenuator_max_input_w, "W"))
    if "attenuator" not in label.connections:
        by_path = {"coherence_time": units.show(config.coherence_s, "s")}
        tables["fading"] = {"by": "laser"} if config.still_path else by_path
    tables["detector"] = table(
        "detector",
        max_input=(label.detector_max_input_w, "W"),
        responsivity=(label.volts_per_watt, "V/W"),
        dark=(label.dark_w, "W"),
    )
    meter = f"{_METER}{label.meter_port}\n" if label.meter_port and "laser" in tables else ""
    return f"{SIMULATED_MARK}\n{meter}{tomlkit.dumps(tables)}"


def laser_meter(bench: Bench) -> Connection | None:
    """A simulated bench's second meter, which stands at the laser for rehearsing an alignment."""
    if not (found := re.search(rf"^{_METER}(\d+)", bench.text, re.MULTILINE)):
        return None
    return Connection("detector", "thorlabs-pm100", f"TCPIP::127.0.0.1::{found[1]}::SOCKET", 1.0)


def first_identity(calibration: Calibration) -> Identity:
    """The laser's, or with a transmitter the attenuator's."""
    return calibration.identities.get("laser") or calibration.identities["attenuator"]


def refuse_real_files(path: Path) -> Path:
    """Keep a simulated bench from replacing a real one's files. Returns the calibration's path."""
    check_output(path, overwrite=True)
    if path.exists() and (text := read_settings(path)) and not text.startswith(SIMULATED_MARK):
        raise InputError(f"{path} exists and is not a simulated bench's file; choose another name.")
    beside = calibration_beside(path)
    if beside.exists() and not first_identity(Calibration.load(beside)).simulated:
        raise InputError(f"{beside} is a real bench's calibration; choose another name.")
    return beside


def write_bench(path: Path, text: str) -> Path | None:
    """Write a simulated bench's file. One that differs in more than its ports is kept beside it."""

    def portless(bench_text: str) -> str:
        return _PORTS.sub("", re.sub(f"{_METER}.*\n", "", bench_text))

    copy = None
    if path.exists() and portless(old := read_settings(path)) not in ("", portless(text)):
        copy = path.with_suffix(f".{zlib.crc32(old.encode()):08x}{path.suffix}")
        with replacing(copy, overwrite=True) as draft:
            draft.write_text(old, encoding="utf-8")
    with replacing(path, overwrite=True) as draft:
        draft.write_text(text, encoding="utf-8")
    return copy


@contextmanager
def simulated_bench(
    config: SimConfig,
    *,
    path: Path | None = None,
    power_scale: float = 1.0,
    calibration: Calibration | None = None,
    stop: Stop | None = None,
    progress: Callable[[Step], None] = lambda _: None,
    serve: Callable[[SimConfig], AbstractContextManager[Served]] = spawn,
) -> Iterator[tuple[Bench, Calibration]]:
    """Serve a bench, by default from another process; calibrate it unless that is done."""
    with serve(config) as served:
        bench = parse_bench(bench_text(served.label, config, power_scale), path)
        calibration = calibration or measure_bench(
            # With no path it is timed by no clock, so that it repeats by its seed.
            replace(bench, path=None),
            stop=stop,
            listen=lambda news: progress(news) if isinstance(news, Step) else None,
        )
        if config.attenuator is None and not config.still_path:
            served.set_fading(True)  # As one starts a turbulence chamber, after calibrating.
        yield bench, calibration


@contextmanager
def pin_to_one_cpu() -> Iterator[None]:
    """Keep this thread, and the simulator that it then starts, on the core where it is now.

    The two never compute at once, and waking another core can take longer than an exchange does.
    """
    with ExitStack() as stack:
        if sys.platform == "linux":
            with suppress(OSError, psutil.Error):
                allowed = os.sched_getaffinity(0)
                core = psutil.Process(threading.get_native_id()).cpu_num()
                os.sched_setaffinity(0, {core} & allowed or allowed)
                stack.callback(os.sched_setaffinity, 0, allowed)
        yield
