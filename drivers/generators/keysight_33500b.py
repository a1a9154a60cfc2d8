"""One output of a Keysight 33500B: steady voltages, and stored waveforms on its own clock."""

import math
import re
from typing import ClassVar

from ...errors import WrongInstrument
from ..roles import Identity, WaveformLimits
from ..scpi import FLAG, INTEGER, NUMBER, WORD, Settings, Value, is_on, put, put_if_known, same
from ..workarounds import Command, Commands
from .base import LEAST_POINTS, MARGIN_V, GeneratorDriver

_MOST_RATE_HZ = 62.5e6  # of every model, with the filter off
_BLOCK_POINTS = 128
_NAMES = '"[ -:<-~]*"'  # one or more, each in quotes
_STATE_FORMS = (FLAG, NUMBER, WORD, NUMBER)
_MODES = ("BURS", "SWE", "AM", "FM", "PM", "FSK", "BPSK", "PWM", "SUM")
_OPTIONAL = (":FEED", ":RATE:COUP", ":ARB:ADV")  # Not every model has these.


class Keysight33500b(GeneratorDriver):
    description = "Keysight 33500B generators"
    models = r"(Keysight|Agilent)[^,]*,335\d\d[AB]"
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
        "SOUR:VOLT": Command("a waveform's amplitude", "protective", rounding=0.006),
        "FORM:BORD": Command("the order of an upload's bytes", "essential"),
        "SOUR:DATA:ARB:DAC": Command("the upload of a waveform", "essential"),
        "SOUR:DATA:VOL:CLE": Command("emptying the memory", "essential"),
        "SOUR:FUNC:ARB": Command("the choice of a waveform", "essential"),
        "SOUR:FUNC:ARB:SRAT": Command("the sample rate", "essential"),
        "SOUR:FUNC:ARB:FILT": Command("the waveform's filter", panel="to off"),
        "SOUR:DATA:VOL:FREE?": Command("the size of the memory", assumed="1000000"),
        "SOUR:DATA:VOL:CAT?": Command("the list of waveforms", assumed='""'),
        "SOUR:DATA:ATTR:POIN?": Command("the length of a stored waveform"),
        "OUTP:SYNC": Command("the sync output", panel="to on"),
        "OUTP:SYNC:SOUR": Command("the sync output's source", panel="to the attenuator's channel"),
        "OUTP:SYNC:MODE": Command("the sync output's mode", panel="to normal"),
        "OUTP:SYNC:POL": Command("the sync output's polarity", panel="to normal"),
    }
    can_drop_voltage = (
        "OUTP:MODE",
        "SOUR:TRAC",
        "SOUR:VOLT:COUP",
        "SOUR:SUM:STAT",
        "SOUR:COMB:FEED",
    )

    def configure(self) -> None:
        super().configure()
        self._source = source = f":SOUR{self.options['channel']}"
        self._output = output = f":OUTP{self.options['channel']}"
        self.off_command = f"{output} 0"
        self._load = f"{output}:LOAD {50 if self.terminated else 'INF'}"
        self._state = f"{output}?;{output}:LOAD?;{source}:FUNC?;{source}:VOLT:OFFS?"
        self._steps: list[tuple[str, Value]] = []  # those that a set-up has yet to take
        self._wanted: tuple[str, float] | None = None  # the function and its offset

    def identify(self, introduction: str) -> Identity:
        identity = self.parse_identity(introduction)
        if self.options["channel"] > _channels(identity):
            raise WrongInstrument(
                self.connection.name, f"the {identity.model} has one output. Set channel = 1"
            )
        return identity

    def _switch_off(self) -> None:
        self._on = False
        self._wanted = self._playing = self.holding_v = None
        if is_on(self._query_despite_errors(f"{self.off_command};{self._output}?", FLAG)[0]):
            raise self.fault("its output is still on")

    def _query_despite_errors(self, message: str, *fields: str) -> list[str]:
        """An error left in the queue is no reason to doubt a read-back."""
        *replies, error = self.query_with_error(message, *fields)
        if self._ready and self._reports(error):
            self._pass_on(error)  # It may be the other channel's.
        return replies

    def prepare(self) -> None:
        """With the output off, undo whatever the last user left, and program the limits."""
        self._ready, self._stored = False, 0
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
        if self.connection.role == "laser":  # Otherwise it would first be asked under light.
            self.query("*OPC?", INTEGER)
        self._ready = True

    def _settings(self) -> list[tuple[str, Value]]:
        source = self._source
        low_v, high_v = self.span_v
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
        self._require_within(volts, volts)
        if not self._ready:
            self.prepare()
        volts = round(volts, 4)
        self._set_output(
            "DC", volts, f"{self._source}:FUNC DC;{self._source}:VOLT:OFFS {volts:.4f};"
        )
        self.holding_v = volts

    def _set_output(self, function: str, offset_v: float, commands: str) -> None:
        """The output comes on only once all else has been read back."""
        if not self._on:
            self._require_dark()
        self._wanted, self._playing, self.holding_v = (function, offset_v), None, None
        limits = f"{self._source}:VOLT:LIM:STAT"  # The load cannot be set while they are on.
        self._confirm_after(f"{limits} 0;{self._load};{limits} 1;{commands}", on=self._on)
        if not self._on:
            self._on = None
            self._confirm_after(f"{self._output} 1;", on=True)
            self._on = True

    def output_v(self) -> float | None:
        on, load, shape, offset = self._query_despite_errors(self._state, *_STATE_FORMS)
        if not is_on(on):
            return None
        return self.number(offset) if shape.upper() == "DC" and self._is_load(load) else math.nan

    def mark_periods(self) -> None:
        """Have the sync output rise at the start of each period of this channel's waveform."""
        if _channels(self.identity) == 2:
            put(self, ":OUTP:SYNC:SOUR", f"CH{self.options['channel']}")
        put(self, f"{self._output}:SYNC:MODE", "NORM")
        put(self, f"{self._output}:SYNC:POL", "NORM")
        put(self, ":OUTP:SYNC", 1)

    def _is_load(self, load: str) -> bool:
        return float(load) == 50 if self.terminated else float(load) > 1e30

    def _check_load(self, load: str) -> None:
        if not self._is_load(load):
            raise self.fault(f"its load setting is {float(load):g} Ω, and not as it was set")

    def _confirm_after(self, commands: str, *, on: bool | None) -> None:
        assert self._wanted is not None
        function, offset_v = self._wanted
        holding_v, self.holding_v = self.holding_v, None
        message = f"{commands}{self._state};{self._source}:VOLT:RANG:AUTO?;*OPC?"
        output, load, shape, offset, autorange, _, error = self.query_with_error(
            message, *_STATE_FORMS, FLAG, INTEGER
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
        self.check_error(error, message)
        self.expect("the voltage", offset_v, offset, 0.0011, "V")
        self.holding_v = holding_v

    def waveform_limits(self) -> WaveformLimits:
        self._clear()
        (free,) = self.query(f"{self._source}:DATA:VOL:FREE?", INTEGER)
        return WaveformLimits(int(free), LEAST_POINTS, _BLOCK_POINTS, _MOST_RATE_HZ)

    def play(self, index: int) -> None:
        if self._ready and self._playing == index:
            return
        self._playing = None
        self._store()
        source, waveform = self._source, self._waveforms[index]
        # By way of DC, since a new swing about the old offset could leave the span.
        self._set_output(
            "ARB",
            waveform.offset_v,
            f"{source}:FUNC DC;{source}:FUNC:ARB {_name(index)};{source}:FUNC:ARB:FILT OFF;"
            f"{source}:FUNC:ARB:SRAT {self._rate_hz:.12g};"
            f"{source}:VOLT:OFFS {waveform.offset_v:.4f};{source}:VOLT {waveform.swing_v:.4f};"
            f"{source}:FUNC ARB;",
        )
        self._confirm_waveform(index)

    def confirm(self) -> None:
        playing, self._playing = self._playing, None
        if self._wanted is not None:
            self._confirm_after("", on=True)
        if playing is not None:
            self._confirm_waveform(playing)

    def _confirm_waveform(self, index: int) -> None:
        source = self._source
        name, smoothing, rate, swing = self.query(
            f"{source}:FUNC:ARB?;{source}:FUNC:ARB:FILT?;{source}:FUNC:ARB:SRAT?;{source}:VOLT?",
            _NAMES,
            f"{WORD}|{FLAG}",
            NUMBER,
            NUMBER,
        )
        if not same("OFF", smoothing):
            raise self.fault(f"its filter reads back as {smoothing}, not the OFF set")
        if name.strip('"').upper() != _name(index):
            raise self.fault(f"plays {name}, not the {_name(index)} chosen")
        digits = len(re.sub(r"\D", "", rate.upper().partition("E")[0]).lstrip("0"))
        rounding = max(1e-6, 5 / 10 ** max(digits, 4))  # A reply cannot be closer than its digits.
        self.expect("the sample rate", self._rate_hz, rate, rounding * self._rate_hz, "Sa/s")
        swing_v = self._waveforms[index].swing_v  # It keeps four digits.
        self.expect("the amplitude", swing_v, swing, 0.0011 if swing_v < 10 else 0.011, "V")
        self._playing = index

    def _levels(self, low_v: float, high_v: float) -> tuple[float, float]:
        """Each waveform spans the whole converter, so that the amplitude has only one meaning."""
        return (low_v + high_v) / 2, max(high_v - low_v, MARGIN_V)

    def _clear(self) -> None:
        """A name cannot be used twice, and memory is freed only all at once."""
        if not self._ready:
            self.prepare()
        self.switch_off()
        self._stored = 0
        self.query(f"{self._source}:FUNC DC;{self._source}:DATA:VOL:CLE")
        if self._holds(_name(0)):
            raise self.fault("still holds its old waveforms")
        put(self, ":FORM:BORD", "SWAP")

    def _holds(self, name: str) -> bool:
        return f'"{name}"' in self.query(f"{self._source}:DATA:VOL:CAT?", _NAMES)[0].upper()

    def _store(self) -> None:
        if not (self._ready and self._stored):
            self._clear()
        data = f"{self._source}:DATA"
        while self._stored < len(self._waveforms):
            name, waveform = _name(self._stored), self._waveforms[self._stored]
            if not self._holds(name):  # It may have arrived before a fault.
                self.upload(f"{data}:ARB:DAC {name},", waveform.codes)
            if not self.workarounds.skips(query := f"{data}:ATTR:POIN? {name}"):
                (points,) = self.query(query, INTEGER)
                if int(points) != waveform.points:
                    self._stored = 0
                    raise self.fault(f"holds {points} points of a waveform of {waveform.points}")
            self._stored += 1


def _name(index: int) -> str:
    return f"FSO{index}"


def _channels(identity: Identity) -> int:
    return 2 if identity.model[4:5] in ("0", "2") else 1
