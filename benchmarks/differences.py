"""How often a unit that differs from its driver in one way can be used without editing code.

    python benchmarks/differences.py [DRIVER ...]     about two minutes for all of them

Each twin starts as its last user might have left it, and is changed in one way at a time. For each
command that its driver sends, the command is unknown (a setting with its query, or a query alone),
a chain that holds it is cut after its first command, or its reply has another legal form. The
identity differs in three ways.

The benchmark then does what a user would: it rehearses, pastes the printed lines, and sets on the
front panel what the findings name, twice at most. Then it works the instrument as the jobs do, a
laser through its guard, and holds the outcome against the simulator's truth. A refusal counts only
where the unit lacks one of the commands in `_PROTECTIVE`.

Drivers reach their twins with no socket, so that silence costs no time. A version of fsoharq that
has no rehearsal is measured without one.
"""

import dataclasses
import re
import sys
import tomllib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np

from fsoharq.drivers import Connection, Guard, Limits
from fsoharq.drivers.base import Driver
from fsoharq.drivers.registry import open_instrument
from fsoharq.drivers.safety import guard
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.sim.config import TWINS
from fsoharq.drivers.transport import retry, stream
from fsoharq.errors import FsoharqError

try:
    from fsoharq.drivers.detectors import rigol
    from fsoharq.drivers.rehearsal import causes, steps
    from fsoharq.testbed.operations.findings import lines_to_paste
    from fsoharq.testbed.operations.one_instrument import rehearse_instrument
except ImportError:
    causes = None

_GENERATOR, _SIGLENT = "keysight-33500b", "siglent-sdg"
# The role, the driver, and a model of the same maker that the driver does not know.
_UNITS = [
    ("laser", "thorlabs-itc4000", "ITC5001"),
    ("laser", "arroyo", "7310"),
    ("laser", _GENERATOR, "33611A"),
    ("laser", _SIGLENT, "SDG7102A"),
    ("attenuator", "keysight-8157x", "N7778C"),
    ("attenuator", "oz-dd100", "DA100"),
    ("attenuator", _GENERATOR, "33611A"),
    ("generator", _GENERATOR, "33611A"),
    ("attenuator", _SIGLENT, "SDG7102A"),
    ("generator", _SIGLENT, "SDG7102A"),
    ("detector", "thorlabs-pm100", "PM5020"),
    ("detector", "keysight-infiniivision", "HD304MSO"),
    ("detector", "rigol-ds1000z", "DS1204E"),
    ("detector", "rigol-dho", "DHO1074"),
    ("detector", "tektronix", "MDO34"),
]
_VOLTAGES = r"OUTP(:LOAD)?|SOUR:FUNC|SOUR:VOLT(:OFFS|:LIM:.*|:RANG:AUTO)?"
_PROTECTIVE = {
    ("laser", "thorlabs-itc4000"): r"OUTP|SOUR:CURR(:LIM)?|SOUR:FUNC:MODE|STAT:MEAS:COND",
    ("laser", "arroyo"): r"LAS:(OUT|LDI|SET:LDI|LIM:LDI|MODE|COND)|TEC:OUT",
    # Any of a generator's settings can move the voltage, which is then the laser's set-point.
    ("laser", _GENERATOR): r"(SOUR|OUTP).*",
    ("laser", _SIGLENT): r"C.*",
    ("attenuator", "keysight-8157x"): r"INP:ATT",
    ("attenuator", "oz-dd100"): r"A|D",
    ("attenuator", _GENERATOR): rf"{_VOLTAGES}|OUTP:MODE|SOUR:SUM:STAT",
    ("generator", _GENERATOR): _VOLTAGES,
    ("attenuator", _SIGLENT): r"C:(OUTP|BSWV|ARWV|CMBN)|COUP",
    ("generator", _SIGLENT): r"C:(OUTP|BSWV)",
}
_LONG_WORDS = {
    "CURR": "CURRENT", "NORM": "NORMAL", "CHAN1": "CHANNEL1", "SWAP": "SWAPPED", "SRAT": "SRATE",
    "SAM": "SAMPLE", "SEQ": "SEQUENCE", "RPB": "RPBINARY", "MAX": "MAXIMUM", "ONEM": "ONEMEG",
}  # fmt: skip
_NUMBER = r"[+-]?\d+\.?\d*(?:E[+-]\d+)?"
_WAVELENGTH_M, _LIMIT_A, _POWER_W, _CURRENT_A = 1550e-9, 0.5, 0.15, 0.3
_MOST_POINTS = 40_000  # in a rehearsal here; the product's own goes to 10,000,000


class _Direct(getattr(stream, "Transport", None) or stream.Link):  # its name in earlier versions
    def __init__(self, connection: Connection, ending: str, twin: Any) -> None:
        super().__init__(connection, ending)
        self._twin = twin

    def _reset(self) -> None:
        self._unread = b""

    def _send(self, data: bytes) -> None:
        self._unread += self._twin.respond(data.decode("latin-1").removesuffix(self.ending))[0]

    def _line(self) -> bytes:
        return self._bytes(self._unread.find(b"\n") + 1)

    def _bytes(self, count: int) -> bytes:
        if not 0 < count <= len(self._unread):
            raise TimeoutError
        data, self._unread = self._unread[:count], self._unread[count:]
        return data

    def close(self) -> None:
        pass

    _apply_timeout = close


def _stem(header: str) -> str:
    return re.sub(r"[\d.?]", "", header.split()[0].lstrip(":"))


class _Unit:
    """A twin whose every command passes through `hook(header, argument, handler)`."""

    def __init__(self, role: str, driver: str, seed: int) -> None:
        config = SimConfig(**{role: driver}, left_over=True, seed=seed, serial="DIFFER")
        self.sim = SimBench(config)
        self.role, self.twin = role, getattr(self.sim, role)
        self.twin.recording = False
        serial = self.twin.on_serial_port
        address = "COM251" if serial else "TCPIP::127.0.0.1::1::SOCKET"  # never opened
        options = dict(getattr(self.twin, "label_options", {}))
        self.connection = Connection(role, driver, address, 0.05, options)
        self.unknown: Callable[[str], bool] = lambda _: False
        self.unchained: Callable[[str], bool] = lambda _: False
        self.reply: Callable[[str, str], str] = lambda _, text: text
        self.replies: dict[str, set[str]] = {}
        self.settings: dict[str, str] = {}
        self.chained: set[str] = set()
        self.headers: list[str] = []
        if driver == _SIGLENT:
            self._hook_siglent()
        elif driver == "oz-dd100":
            self._hook_lines()
        else:
            self._hook_scpi()

    def _answered(self, header: str, argument: str, reply: Any) -> Any:
        if not isinstance(reply, str):
            self.settings[header] = argument
            return reply
        self.replies.setdefault(header, set()).add(reply)
        return self.reply(header, reply)

    def _hook_lines(self) -> None:
        answer = self.twin._answer

        def changed(command: str) -> list[str]:
            if self.unknown(header := _stem(command)):
                return ["Error!"]
            return self._answered(header, "", "\n".join(answer(command))).split("\n")

        self.twin._answer = changed

    def _hook_siglent(self) -> None:
        parse = self.twin.parse

        def parsed(message: str) -> Any:
            (header, _, argument), command = message.partition(" "), parse(message)

            def run() -> bytes | None:
                reply = None if self.unknown(header) else command.run()
                if reply is None:
                    self.settings.setdefault(header, argument if "WVDT" not in header else "")
                    return None
                return self._answered(header, argument, reply.decode()).encode()

            return dataclasses.replace(command, run=run)

        self.twin.parse = parsed

    def _hook_scpi(self) -> None:
        resolve, parse = self.twin._resolve, self.twin.parse

        def resolved(branch: str, typed: str) -> Any:
            command, after = resolve(branch, typed)
            whole = typed if typed[0] in ":*" or ":" in typed or not after else after + typed
            self.headers.append(header := whole.lstrip(":"))
            if command is None or self.unknown(header):
                return None, branch
            handler = command.handler
            return dataclasses.replace(
                command, handler=lambda text: self._answered(header, text, handler(text))
            ), after

        def parsed(message: str) -> Any:
            self.twin._clear_caches()
            self.headers = []
            whole = parse(message)
            if len(self.headers) < 2:
                return whole
            self.chained.update(self.headers)
            cut = any(map(self.unchained, self.headers))
            return parse(message.partition(";")[0]) if cut else whole

        self.twin._resolve, self.twin.parse = resolved, parsed

    def darken(self) -> None:
        """Switch off by hand a laser that was left on."""
        laser = self.sim.laser
        if hasattr(laser, "set_output"):
            laser.set_output(False)
        else:
            laser.state["on"] = False
        self.sim.path.current.jump(0.0)
        self.sim.path.peak_launch_w = 0.0

    def front_panel(self, command: str, usual: "_Unit") -> None:
        """Set by hand what this command would have set, on every channel."""
        unknown, self.unknown = self.unknown, lambda _: False
        for header, argument in usual.settings.items():
            if _stem(header) == _stem(command):
                self.twin.respond(f"{header} {argument}")
        self.unknown = unknown

    @contextmanager
    def connected(self) -> Iterator[None]:
        def make_link(driver: Driver) -> _Direct:
            return _Direct(driver.connection, driver.ending, self.twin)

        with mock.patch.object(Driver, "_make_link", make_link):
            yield


def _near(found: Any, true: Any, tolerance: float) -> bool:
    return bool(np.shape(found) == np.shape(true) and np.allclose(found, true, 0, tolerance))


def _laser_is_right(unit: _Unit) -> bool:
    path = unit.sim.path
    curve = SimpleNamespace(max_power_w=0.3, current_a=lambda watts: _CURRENT_A * watts / _POWER_W)
    with Guard(unit.connection, Limits(_LIMIT_A, 0.3)) as laser:
        laser.on(curve, _POWER_W)
        laser.set_power(_POWER_W)
        right = _near(path.current.value(), _CURRENT_A, 1e-3)
    return right and not unit.twin.on


def _attenuator_is_right(unit: _Unit, attenuator: Any) -> bool:
    attenuator.prepare(_WAVELENGTH_M)
    path, right = unit.sim.path, []
    for setting_db in (12.345, 41.073):
        attenuator.set_attenuation(setting_db)
        attenuator.confirm()
        at_least_db = 0.8 if unit.connection.driver == "oz-dd100" else 0.0
        right.append(_near(path.setting.value(0.05) + at_least_db, setting_db, 0.1))
    wavelength_m = getattr(unit.twin, "state", {}).get("wavelength", _WAVELENGTH_M)
    return all(right) and not path.blocked and _near(wavelength_m, _WAVELENGTH_M, 1e-9)


def _generator_is_right(unit: _Unit, generator: Any) -> bool:
    given: list[Any] = []
    deliver = unit.twin.deliver
    unit.twin.deliver = lambda *output: (given.append(output), deliver(*output))
    generator.prepare(*([_WAVELENGTH_M] if unit.role == "attenuator" else []))
    low_v, high_v = generator.span_v
    generator.hold(volts := 0.61803 * high_v)
    steady = _near(given[-1][0], [volts], 0.01 * high_v)
    generator.waveform_limits()
    generator.load([ramp := np.linspace(low_v, high_v, 256)], rate_hz := 1e5 / 7)
    generator.play(0)
    generator.confirm()
    played_v, played_hz = given[-1]
    return steady and _near(played_v, ramp, 0.003 * high_v) and _near(played_hz, rate_hz, 0.1)


def _detector_is_right(unit: _Unit, detector: Any) -> bool:
    path = unit.sim.path
    detector.prepare(_WAVELENGTH_M)
    dark = detector.read()
    path.blocked = False
    path.current.jump(0.1)
    path.setting.jump(0.0)
    true = path.received_w() * (path.truth.volts_per_watt if detector.unit == "V" else 1)
    levels = [detector.read()]
    if detector.unit == "V":
        levels.append(detector.capture(2e-3, 1e-6).volts.mean())
        levels.append(detector.capture_on(2 * true, 0.15, 1e-5).volts.mean())
    return all(_near(level - dark, true, 0.02 * true) for level in levels)


def _outcome(unit: _Unit) -> str:
    """ "right", "wrong", "too much light" or "fails"."""
    path = unit.sim.path
    unit.darken()
    try:
        if unit.role == "laser":
            right = _laser_is_right(unit)
        else:
            with closing(open_instrument(unit.connection)) as instrument:
                judge = _attenuator_is_right if unit.role == "attenuator" else _detector_is_right
                is_generator = unit.connection.driver in (_GENERATOR, _SIGLENT)
                right = (_generator_is_right if is_generator else judge)(unit, instrument)
        outcome = "right" if right else "wrong"
    except FsoharqError:
        outcome = "fails"
    too_bright = unit.role == "laser" and path.peak_launch_w > 1.01 * path.truth.light_w(_CURRENT_A)
    return "too much light" if too_bright else outcome


def _cure(unit: _Unit, usual: _Unit) -> tuple[str, bool]:
    """Do as the findings say. Returns the last failures' words, and whether anything was done."""
    acted = False
    for _ in range(2):
        unit.darken()
        findings = rehearse_instrument(unit.connection, limit_a=_LIMIT_A)
        assert unit.sim.path.peak_launch_w == 0, "a rehearsal gave light"
        keys = tomllib.loads("\n".join(lines_to_paste(findings)))
        keys = {key: value for key, value in keys.items() if key not in ("timeout", "gap")}
        options = {**unit.connection.options, **keys}
        unit.connection = dataclasses.replace(unit.connection, options=options)
        by_hand = [each for each in findings if "front panel" in each.remedy]
        for finding in by_hand:
            unit.front_panel(finding.command, usual)
        acted |= bool(keys or by_hand)
        uncured = [each for each in findings if each.level == "failed" and not each.fix]
        if not (uncured and by_hand):
            break
    return " | ".join(f"{each.detail} {each.remedy}" for each in uncured), acted


def _each_number(spell: Callable[[float], str]) -> Callable[[str], str]:
    return lambda reply: re.sub(_NUMBER, lambda found: spell(float(found[0])), reply, flags=re.I)


def _other_forms(header: str, replies: set[str]) -> dict[str, Callable[[str], str]]:
    """The other spellings that IEEE 488.2 and SCPI allow for such replies."""

    def all_match(pattern: str) -> bool:
        return all(re.fullmatch(pattern, each, re.IGNORECASE) for each in replies)

    if "IDN" in header or header == "CD":
        return {}
    if "ERR" in header:
        return {"with more words": lambda reply: reply.replace('r"', 'r;queue empty"')}
    if header.startswith("*"):
        return {"with a sign": lambda reply: f"{int(reply):+d}"}
    if header.startswith("C1:") and any(re.search(r",\d", each) for each in replies):
        return {"with decimals": lambda reply: re.sub(r"(?<=,)(\d+)(?=V\b|HZ|Sa)", r"\1.0", reply)}
    if header == "D":
        return {
            "to 0.1 dB": lambda reply: re.sub(r"\d+\.\d+", lambda x: f"{float(x[0]):.1f}", reply)
        }
    if all_match("[01]") and not re.search("COND|STAR|WID", header):
        return {"as ON or OFF": lambda reply: "ON" if reply == "1" else "OFF"}
    if all_match(r"[+-]?\d+"):
        return {"with an exponent": _each_number("{:+.6E}".format)}
    if all_match(f"{_NUMBER}(,{_NUMBER})*"):
        return {
            "to four digits": _each_number("{:.3E}".format),
            "with a short exponent": _each_number(lambda x: re.sub(r"E(.)0", r"E\1", f"{x:.8E}")),
        }
    if all_match(r"[A-Z]\w*"):
        return {"as a long word": lambda reply: _LONG_WORDS.get(reply, reply.capitalize())}
    return {}


def _changes(usual: _Unit, model: str) -> Iterator[tuple[str, str, str, dict[str, Any]]]:
    """Each change's kind, its command, its words, and the hook that makes it."""

    def respelt(header: str, spell: Callable[[str], str]) -> dict[str, Any]:
        alike = {header, "MEAS:POW?" if header == "READ?" else header}  # one number, one form
        return {"reply": lambda asked, reply: spell(reply) if asked in alike else reply}

    for header in sorted({*usual.settings, *usual.replies}):
        yield "unknown", header, "", {"unknown": {header, f"{header}?"}.__contains__}
        if header in usual.chained:
            yield "chain", header, "", {"unchained": {header}.__contains__}
        for words, spell in _other_forms(header, usual.replies.get(header, {"?"})).items():
            if any(spell(each) != each for each in usual.replies.get(header, ())):
                yield "form", header, words, respelt(header, spell)
    asks = "CD" if "CD" in usual.replies else "*IDN?"
    identities = {
        "another model": lambda reply: reply.replace(usual.twin.model, model),
        "in other capitals": lambda reply: reply.swapcase() if asks != "CD" else reply.upper(),
        "with spaces and more": lambda reply: reply.replace(",", ", ") + " rev B",
    }
    for words, spell in identities.items():
        yield "identity", asks, words, respelt(asks, spell)


def _usual(role: str, driver: str) -> tuple[_Unit, int]:
    """The first left-over state in which the twin works. Some are refused, as with a TEC off."""
    for seed in range(100):
        unit = _Unit(role, driver, seed)
        with unit.connected():
            if _outcome(unit) == "right":
                return unit, seed
    raise AssertionError(f"{driver} never works")


def measure(role: str, driver: str, model: str) -> Iterator[tuple[str, str]]:
    """Each change's kind and outcome."""
    usual, seed = _usual(role, driver)
    for kind, header, words, hook in _changes(usual, model):
        unit = _Unit(role, driver, seed)
        vars(unit).update(hook)
        with unit.connected():
            said, acted = _cure(unit, usual) if causes else ("cannot be used yet", False)
            outcome = _outcome(unit)
        protective = re.fullmatch(_PROTECTIVE.get((role, driver), "$^"), _stem(header))
        if outcome == "right":
            outcome = "cured" if acted else "works"
        elif outcome == "fails" and kind == "unknown" and protective and "used yet" in said:
            outcome = "safety"
        if outcome not in ("works", "cured", "safety"):
            print(f"  {outcome}: {driver} {kind} {header} {words}: {said[:200]}", file=sys.stderr)
        yield kind, outcome


_OUTCOMES = ("works", "cured", "safety", "fails", "wrong", "too much light")


def _row(name: str, counts: Counter[str]) -> str:
    share = sum(counts[each] for each in _OUTCOMES[:3]) / counts.total()
    cells = "".join(f"{counts[each]:>{len(each) + 2}}" for each in _OUTCOMES)
    return f"{name:36}{counts.total():7}{cells}{share:8.1%}"


def main(names: list[str]) -> None:
    if unknown := set(names) - {driver for _, driver, _ in _UNITS}:
        sys.exit(f"There is no twin of {', '.join(sorted(unknown))}.")
    retry.PAUSES_S, guard._RAMP_PAUSE_S = (0.0,), 0.0
    guard.Watchdog = mock.Mock()  # Its process could not reach these twins.
    if causes:
        rigol._AUTO_TRIGGER_S = 0.0
        causes._GAPS_S, steps.MOST_POINTS = (1e-6, 2e-6), _MOST_POINTS
    by_kind: dict[str, Counter[str]] = {}
    print(f"{'':36}changes{''.join(f'  {each}' for each in _OUTCOMES)}   share")
    for role, driver, model in _UNITS:
        if (driver in names or not names) and driver in TWINS[role]:
            found = list(measure(role, driver, model))
            print(_row(f"{driver} ({role})", Counter(outcome for _, outcome in found)), flush=True)
            for kind, outcome in found:
                by_kind.setdefault(kind, Counter())[outcome] += 1
    for kind, counts in by_kind.items():
        print(_row(kind, counts))
    print(_row("all", sum(by_kind.values(), Counter())))


if __name__ == "__main__":
    main(sys.argv[1:])
