"""One output of a Keysight 33500B, held within a span of voltage.

Its numbers are the volts across the load that it has been told of. Told 50 Ω, it gives an open
circuit twice as much, so the load is stated again in front of every voltage.
"""

import math
from collections.abc import Callable, Mapping
from typing import ClassVar

from ...errors import Refused, WrongInstrument
from ..options import Option, whole
from ..roles import Identity
from ..scpi import (
    FLAG,
    INTEGER,
    NUMBER,
    WORD,
    ScpiDriver,
    Settings,
    Value,
    is_on,
    put,
    put_if_known,
)
from ..transport.retry import NeedsDark
from ..workarounds import Command, Commands

MARGIN_V = 0.002  # between a signal and the instrument's own limits, which must not touch
_MODES = ("BURS", "SWE", "AM", "FM", "PM", "FSK", "BPSK", "PWM", "SUM")
_OPTIONAL = (":FEED", ":RATE:COUP", ":ARB:ADV")  # Not every model has these.


class Trueform(ScpiDriver):
    models = r"(Keysight|Agilent)[^,]*,335\d\d[AB]"
    known_options: ClassVar[Mapping[str, Option]] = {"channel": whole(1, 1, 2)}
    commands: ClassVar[Commands] = {
        "OUTP": Command("the output's state", "protective"),
        "OUTP:LOAD": Command("the load, which scales every voltage", "protective"),
        "SOUR:FUNC": Command("the function", "protective"),
        "SOUR:VOLT:OFFS": Command("the voltage", "protective", rounding=0.006),
        "SOUR:VOLT:LIM:STAT": Command("the voltage limits", "protective"),
        "SOUR:VOLT:LIM:LOW": Command("the voltage limits", "protective"),
        "SOUR:VOLT:LIM:HIGH": Command("the voltage limits", "protective"),
        "SOUR:VOLT:RANG:AUTO": Command("a fixed range, which shows a reset", "protective"),
        "SOUR:VOLT:UNIT": Command("the amplitude's unit", panel="to Vpp"),
        "SOUR:TRAC": Command("tracking", panel="to off"),
        "SOUR:VOLT:COUP": Command("amplitude coupling", panel="to off"),
        "SOUR:RATE:COUP": Command("sample rate coupling", panel="to off"),
        "SOUR:COMB:FEED": Command("the combining of channels", panel="to off"),
        "SOUR:FUNC:ARB:ADV": Command("a waveform's advance", panel="to the sample rate"),
        "OUTP:POL": Command("the polarity", panel="to normal"),
        "OUTP:MODE": Command("the output's mode", panel="to normal, not gated"),
        "*OPC?": Command("the wait for a setting to take effect", assumed="1"),
        **{f"SOUR:{mode}:STAT": Command(f"the mode {mode}", panel="to off") for mode in _MODES},
    }

    span_v: tuple[float, float]
    terminated = False
    """Whether the load is 50 Ω. Otherwise no load can see more than the voltage set."""

    def configure(self) -> None:
        self._source = f":SOUR{self.options['channel']}"
        self._output = f":OUTP{self.options['channel']}"
        self._ready = False
        self._steps: list[tuple[str, Value]] = []  # those that a set-up has yet to take
        self._on: bool | None = False  # None while a command to switch on is in doubt
        self._wanted: tuple[str, float] | None = None  # the function and its offset
        self.holding_v: float | None = None
        self.must_stay_on: Callable[[], bool] = lambda: False
        """Whether the output holds an attenuator shut against a lit laser."""

    def identify(self, introduction: str) -> Identity:
        identity = self.parse_identity(introduction)
        if self.options["channel"] > _channels(identity):
            raise WrongInstrument(
                self.connection.name, f"the {identity.model} has one output. Set channel = 1"
            )
        return identity

    def _require_dark(self) -> None:
        if self.must_stay_on():
            raise NeedsDark(
                self.connection.name, "has to be set up again, so the laser goes off meanwhile"
            )

    def switch_off(self) -> None:
        self._require_dark()
        self._on, self._wanted, self.holding_v = False, None, None
        # An error left in the queue is no reason to doubt the read-back.
        on, error = self.query_with_error(f"{self._output} 0;{self._output}?", FLAG)
        if self._ready and self._reports(error):
            self._pass_on(error)  # It may be the other channel's.
        if is_on(on):
            raise self.fault("its output is still on")

    def set_up(self) -> None:
        """With the output off, undo whatever the last user left, and program the limits."""
        self._ready = False
        self.switch_off()
        # This takes twenty exchanges, so a retry carries on from where a fault stopped it.
        if not self._steps:
            put(self, f"{self._source}:VOLT:LIM:STAT", 0)
            self._check_load(*self.query(f"{self._load};{self._output}:LOAD?", NUMBER))
            self._steps = self._settings()
        while self._steps:
            header, value = self._steps[0]
            if header.endswith(_OPTIONAL):
                put_if_known(self, header, value)
            else:
                put(self, header, value, 1e-3)
            del self._steps[0]
        self._ready = True

    def _settings(self) -> list[tuple[str, Value]]:
        source, (low_v, high_v) = self._source, self.span_v
        settings: Settings = {}
        if _channels(self.identity) == 2:
            settings |= {f"{source}:TRAC": "OFF", f"{source}:VOLT:COUP": 0}
            settings |= {f"{source}:COMB:FEED": "NONE", f"{source}:RATE:COUP": 0}
        settings |= {f"{source}:{mode}:STAT": 0 for mode in _MODES}
        settings |= {
            f"{source}:VOLT:UNIT": "VPP",
            f"{source}:FUNC": "DC",
            f"{source}:FUNC:ARB:ADV": "SRAT",  # or a waveform waits for a trigger at each point
            f"{self._output}:POL": "NORM",
            f"{self._output}:MODE": "NORM",
        }
        return [
            *settings.items(),
            # A change of range interrupts the output, so hold the one that the largest level needs.
            (f"{source}:VOLT:RANG:AUTO", 1),
            (f"{source}:VOLT:OFFS", round(high_v if high_v >= -low_v else low_v, 3)),
            (f"{source}:VOLT:RANG:AUTO", 0),
            (f"{source}:VOLT:OFFS", round((low_v + high_v) / 2, 3)),
            (f"{source}:VOLT:LIM:LOW", round(low_v - MARGIN_V, 3)),
            (f"{source}:VOLT:LIM:HIGH", round(high_v + MARGIN_V, 3)),
            (f"{source}:VOLT:LIM:STAT", 1),
        ]

    def hold(self, volts: float) -> None:
        """Give a steady voltage."""
        self._require_within(volts, volts)
        if not self._ready:
            self.set_up()
        volts = round(volts, 4)
        self._set_output(
            "DC", volts, f"{self._source}:FUNC DC;{self._source}:VOLT:OFFS {volts:.4f};"
        )
        self.holding_v = volts

    def confirm(self) -> None:
        if self._wanted is not None:
            self._confirm_after("", on=True)

    @property
    def _load(self) -> str:
        return f"{self._output}:LOAD {50 if self.terminated else 'INF'}"

    def _require_within(self, low_v: float, high_v: float) -> None:
        least_v, most_v = self.span_v
        if not least_v - 1e-9 <= low_v <= high_v <= most_v + 1e-9:
            asked = f"{low_v:.5g}" if low_v == high_v else f"{low_v:.5g} to {high_v:.5g}"
            raise Refused(
                f"The {self.connection.name} may give {least_v:g} to {most_v:g} V, not {asked} V. "
                "If its limits in the bench file have changed, calibrate again."
            )

    def _set_output(self, function: str, offset_v: float, commands: str) -> None:
        """The output comes on only once all else has been read back."""
        if not self._on:
            self._require_dark()
        self._wanted, self.holding_v = (function, offset_v), None
        limits = f"{self._source}:VOLT:LIM:STAT"  # The load cannot be set while they are on.
        self._confirm_after(f"{limits} 0;{self._load};{limits} 1;{commands}", on=self._on)
        if not self._on:
            self._on = None
            self._confirm_after(f"{self._output} 1;", on=True)
            self._on = True

    def _check_load(self, load: str) -> None:
        if not (float(load) == 50 if self.terminated else float(load) > 1e30):
            raise self.fault(f"its load setting is {float(load):g} Ω, and not as it was set")

    def _confirm_after(self, commands: str, *, on: bool | None) -> None:
        assert self._wanted is not None
        source, (function, offset_v) = self._source, self._wanted
        holding_v, self.holding_v = self.holding_v, None
        state = (
            f"{self._output}?;{self._output}:LOAD?;{source}:FUNC?;{source}:VOLT:OFFS?;"
            f"{source}:VOLT:RANG:AUTO?;*OPC?"
        )
        output, load, shape, offset, autorange, _, error = self.query_with_error(
            commands + state, FLAG, NUMBER, WORD, NUMBER, FLAG, INTEGER
        )
        reported = f", and it reports the error {error}" if self._reports(error) else ""
        # Any of these may mean a reset or a front-panel change, so no other setting is trusted.
        was_ready, self._ready = self._ready, False
        if on is not None and is_on(output) != on:
            raise self.fault(f"its output is {'off' if on else 'on'}, unasked{reported}")
        if is_on(autorange):  # the one sign of a reset that came while the output was off
            raise self.fault("has been reset, or its autoranging was switched on")
        self._check_load(load)
        if shape.upper() != function:
            raise self.fault(f"its function reads back as {shape}, not {function}{reported}")
        self._ready = was_ready
        # With the state as it should be, an error is a fault to retry, but no reason to set up.
        self.check_error(error, commands + state)
        self.expect("the voltage", offset_v, offset, 0.0011, "V")
        self.holding_v = holding_v


def below_limit(limit_v: float) -> float:
    """The highest whole millivolt that is clear of a limit."""
    return math.floor((limit_v - MARGIN_V) * 1000 + 1e-6) / 1000


def _channels(identity: Identity) -> int:
    return 2 if identity.model[4:5] in ("0", "2") else 1
