"""One output of a Siglent SDG1000X, SDG2000X or SDG6000X.

It clamps or ignores a bad value with no error, and has no voltage limits of its own, so every
setting is read back. A reply repeats its header, and then lists keys and values with their units.
"""

import math
import re
import zlib
from typing import ClassVar

from ...errors import InputError, InstrumentError
from ..options import read_options
from ..roles import Connection, WaveformLimits
from ..scpi import NUMBER
from ..workarounds import Command, Commands
from .base import LEAST_POINTS, GeneratorDriver

_READ_BACK_V = 2e-4
_FLAT = "fso_flat"
# It has no command to hold its range, but takes the high one for any amplitude from 3.2 V. So an
# attenuator's steady level is the offset of a flat waveform of at least this amplitude.
_RANGE_SWING_V = 4.0
_MOST_ATTENUATOR_V = 6.6  # A level plus half the amplitude must stay within 10 V.


class SiglentSdg(GeneratorDriver):
    description = "Siglent SDG1000X, SDG2000X and SDG6000X generators"
    models = r"Siglent[^,]*,SDG[126]\d{3}X"
    # Its error queue stays empty, and a query that it does not know may hang its network service.
    marker_query = error_query = "*OPC?"
    error_form = r"\+?1|C1:OUTP [ -~]+"
    chains = False
    reports_errors = block_header = False
    commands: ClassVar[Commands] = {
        "C:OUTP": Command("the output's state, load and polarity", "protective"),
        "C:BSWV": Command("the function and its voltages", "protective"),
        "C:ARWV": Command("the choice of a waveform", "protective"),
        "C:WVDT": Command("the upload of a waveform", "essential"),
        "C:SRATE": Command("the sample rate", "protective"),
        "COUP": Command("the coupling of the channels", panel="to off"),
        "C:CMBN": Command("the combining of the channels", panel="to off"),
        "C:MDWV": Command("modulation", panel="to off"),
        "C:SWWV": Command("the sweep", panel="to off"),
        "C:BTWV": Command("bursts", panel="to off"),
        "*OPC?": Command("the query that marks the end of an upload", instead="C1:OUTP?"),
        "C:SYNC": Command("the sync output", panel="to on"),
    }
    can_drop_voltage = ("COUP", "C:CMBN")

    @classmethod
    def check(cls, connection: Connection) -> None:
        super().check(connection)
        most_v = read_options(connection, cls.known_options)["max_voltage"]
        if connection.role.endswith("attenuator") and most_v > _MOST_ATTENUATOR_V:
            raise InputError(
                f"{connection.role}.max_voltage may be at most {_MOST_ATTENUATOR_V:g} V on a "
                "Siglent, which above that could not keep to one range."
            )

    def configure(self) -> None:
        super().configure()
        self._channel = f"C{self.options['channel']}"
        self.off_command = f"{self._channel}:OUTP OFF"
        self._load = "50" if self.terminated else "HZ"
        low_v, high_v = self.span_v
        self._holds_range = self.connection.role.endswith("attenuator")
        self._middle_v = round((low_v + high_v) / 2, 4)
        self._swing_v = round(max(high_v - low_v, _RANGE_SWING_V if self._holds_range else 0), 4)
        self._wanted: tuple[int | None, float] | None = None  # any waveform's index, and the offset

    def is_marker(self, reply: str) -> bool:
        return re.fullmatch(self.error_form, reply) is not None

    def is_identity(self, reply: str) -> bool:
        """Its other replies have commas too."""
        return super().is_identity(reply) and not re.match(r"C\d:|COUP ", reply)

    def check_error(self, error: str, message: str) -> None:
        """It reports none."""

    def clear_errors(self) -> None:
        """It keeps none."""

    def _ask(self, header: str) -> list[str]:
        (reply,) = self.exchange(f"{header}?", re.compile(f"{header} ([ -~]+)"))
        return reply.split(",")

    def _field(self, reply: list[str], key: str, form: str = r"[\w.]+") -> str:
        """The value after `key`, or with no key the first, which must be of this form."""
        keyed = ["", *reply]
        if key in keyed[:-1] and re.fullmatch(form, value := keyed[keyed.index(key) + 1]):
            return value
        raise self.fault(f"gave the unexpected reply {','.join(reply)[:120]!a}")

    def _amount(self, reply: list[str], key: str, unit: str) -> str:
        return self._field(reply, key, f"(?:{NUMBER}){unit}").removesuffix(unit)

    def _ensure(self, header: str, key: str, value: str) -> None:
        if self.workarounds.skips(f"{header}?"):
            return
        if self._field(self._ask(header), key) != value:
            self.send(f"{header} {key},{value}" if key else f"{header} {value}")
            if (found := self._field(self._ask(header), key)) != value:
                name = f"{header} {key}".strip()
                raise self.fault(f"{name} reads back as {found}, not the {value} set")

    def _output(self) -> tuple[bool, bool]:
        """Whether it is on, and whether its load and polarity are as they were set."""
        reply = self._ask(f"{self._channel}:OUTP")
        settings = self._field(reply, "LOAD"), self._field(reply, "PLRT", "NOR|INVT")
        return self._field(reply, "", "ON|OFF") == "ON", settings == (self._load, "NOR")

    def _switch_off(self) -> None:
        self._on = False
        self._wanted = self._playing = self.holding_v = None
        self.send(self.off_command)
        if self._output()[0]:
            raise self.fault("its output is still on")

    def output_v(self) -> float | None:
        on, as_set = self._output()
        if not on:
            return None
        reply = self._ask(f"{self._channel}:BSWV")
        function = self._field(reply, "WVTP")
        flat = self._holds_range and function == "ARB" and self._chosen_name() == _FLAT
        steady = flat or function == "DC"
        if not (as_set and steady):
            return math.nan
        return self.number(self._amount(reply, "OFST", "V"))

    def prepare(self) -> None:
        """With the output off, undo whatever the last user left."""
        channel, self._ready = self._channel, False
        self.switch_off()
        for coupling in ("TRACE", "FCOUP", "ACOUP"):
            self._ensure("COUP", coupling, "OFF")
        self._ensure(f"{channel}:CMBN", "", "OFF")
        self._ensure(f"{channel}:OUTP", "LOAD", self._load)  # first, since it rescales the levels
        self._ensure(f"{channel}:OUTP", "PLRT", "NOR")
        # An old offset would clamp the amplitude.
        for setting in ("WVTP,ARB", "OFST,0", f"AMP,{self._swing_v}", f"OFST,{self._middle_v}"):
            self.send(f"{channel}:BSWV {setting}")
        for mode in ("MDWV", "SWWV", "BTWV"):
            self._ensure(f"{channel}:{mode}", "STATE", "OFF")
        self._confirm_levels(self._ask(f"{channel}:BSWV"), self._middle_v)
        if self._holds_range:
            self._upload_waveform(_FLAT, bytes(2 * LEAST_POINTS))
        self._ready = True

    def _confirm_levels(self, reply: list[str], offset_v: float) -> None:
        self.expect("the voltage", offset_v, self._amount(reply, "OFST", "V"), _READ_BACK_V, "V")
        if self._field(reply, "WVTP") != "DC":
            swing_v = self.number(self._amount(reply, "AMP", "V"))
            if not abs(swing_v - self._swing_v) <= _READ_BACK_V:
                raise self._changed(
                    f"the amplitude reads back as {swing_v:g} V, not the {self._swing_v:g} V set"
                )

    def mark_periods(self) -> None:
        """Have the sync output mark the start of each period of this channel's waveform."""
        header, source = f"{self._channel}:SYNC", f"CH{self.options['channel']}"
        self._ensure(header, "", "ON")
        # Later firmware lets either channel be the source.
        if not self.workarounds.skips(f"{header}?") and "TYPE" in self._ask(header):
            self.send(f"{header} ON,TYPE,{source}")
            self._ensure(header, "TYPE", source)

    def hold(self, volts: float) -> None:
        self._require_within(volts, volts)
        self._go_steady(round(volts, 4))
        self._finish_change()

    def _go_steady(self, volts: float) -> None:
        if not self._ready:
            self.prepare()
        if not self._on:
            self._require_dark()
        steady = self.holding_v is not None
        self._wanted, self._playing, self.holding_v = (None, volts), None, None
        self._confirm_output()
        if not steady:
            choice = f"ARWV NAME,{_FLAT}" if self._holds_range else "BSWV WVTP,DC"
            self.send(f"{self._channel}:{choice}")
            self._confirm_choice(None)  # A waveform about the new level could leave the span.
        self.send(f"{self._channel}:BSWV OFST,{volts:.4f}")

    def play(self, index: int) -> None:
        if self._ready and self._playing == index:
            return
        self._store()
        channel = self._channel
        self._go_steady(self._middle_v)
        self._confirm_levels(self._confirm_choice(None), self._middle_v)
        self._wanted = index, self._middle_v
        self.send(f"{channel}:ARWV NAME,{self._name(index)}")
        self.send(f"{channel}:BSWV PHSE,0")
        self.send(f"{channel}:SRATE MODE,TARB,VALUE,{self._rate_hz:.10g}")
        if "INTER" in self._ask(f"{channel}:SRATE"):  # Later firmware can join the points up.
            self._ensure(f"{channel}:SRATE", "INTER", "HOLD")
        self._finish_change()

    def _finish_change(self) -> None:
        """The output comes on only once all else has been read back."""
        self._confirm_signal()
        if not self._on:
            self._on = None
            self.send(f"{self._channel}:OUTP ON")
            self._on = self._output()[0]
            if not self._on:
                raise self.fault("its output is still off")
        self._note_confirmed()

    def confirm(self) -> None:
        if self._wanted is not None:
            self._playing = self.holding_v = None
            self._confirm_output(on=True)
            self._confirm_signal()
            self._note_confirmed()

    def _note_confirmed(self) -> None:
        assert self._wanted is not None
        self._playing, offset_v = self._wanted
        self.holding_v = offset_v if self._playing is None else None

    def _changed(self, problem: str) -> InstrumentError:
        """This may mean a reset or a hand on the front panel, so no other setting is trusted."""
        self._ready = False
        return self.fault(problem)

    def _confirm_output(self, on: bool | None = None) -> None:
        """By default the output is to be as it was last switched, if that is known."""
        wanted, (found, as_set) = self._on if on is None else on, self._output()
        if wanted is not None and found != wanted:
            raise self._changed(f"its output is {'on' if found else 'off'}, unasked")
        if not as_set:
            raise self._changed("its load or its polarity is not as it was set")

    def _confirm_choice(self, index: int | None) -> list[str]:
        """Raise unless this waveform, or a steady level, is chosen. Returns the wave's settings."""
        reply = self._ask(f"{self._channel}:BSWV")
        wanted = "DC" if index is None and not self._holds_range else "ARB"
        if (function := self._field(reply, "WVTP")) != wanted:
            raise self._changed(f"its function reads back as {function}, not {wanted}")
        if wanted == "ARB":
            self._confirm_name(_FLAT if index is None else self._name(index))
        return reply

    def _chosen_name(self) -> str:
        return self._field(self._ask(f"{self._channel}:ARWV"), "NAME", ".+").removesuffix(".bin")

    def _confirm_name(self, name: str) -> None:
        if (found := self._chosen_name()) != name:
            raise self.fault(f"plays {found}, not the {name} chosen")

    def _confirm_signal(self) -> None:
        assert self._wanted is not None
        index, offset_v = self._wanted
        reply = self._confirm_choice(index)
        self._confirm_levels(reply, offset_v)
        if index is None:
            return
        self.expect("the phase", 0, self._field(reply, "PHSE", NUMBER), 0, "degrees")
        clock, rate_hz = self._ask(f"{self._channel}:SRATE"), self._rate_hz
        if (mode := self._field(clock, "MODE")) != "TARB":
            raise self.fault(f"is in the mode {mode}, which drops points, and not in TrueArb")
        rate = self._amount(clock, "VALUE", "Sa/s")
        self.expect("the sample rate", rate_hz, rate, 1e-5 * rate_hz, "Sa/s")
        # It tells a waveform's length only by how often that repeats.
        points, repeats = self._waveforms[index].points, self._amount(reply, "FRQ", "HZ")
        if not abs(self.number(repeats) * points / rate_hz - 1) < 1e-5:
            self._stored = 0
            raise self.fault(
                f"repeats a waveform of {points} points at {repeats} Hz, so it holds another "
                "length. A raw socket may cut an upload short: use VXI-11 (TCPIP::host::INSTR)"
            )

    def waveform_limits(self) -> WaveformLimits:
        if self.identity.model.upper().startswith("SDG1"):
            return WaveformLimits(16_384, LEAST_POINTS, 1, 30e6)
        return WaveformLimits(8_000_000, LEAST_POINTS, 1, 75e6)

    def _levels(self, low_v: float, high_v: float) -> tuple[float, float]:
        """Every waveform has the same, so that choosing one changes no level."""
        return self._middle_v, self._swing_v

    def _name(self, index: int) -> str:
        """Uploads cannot be deleted remotely, so names are used again. Both channels see them."""
        return f"fso{self.options['channel']}_{index}"

    def _store(self) -> None:
        if not self._ready:
            self.prepare()
        while self._stored < len(self._waveforms):
            self.switch_off()
            self._upload_waveform(self._name(self._stored), self._waveforms[self._stored].codes)
            self._stored += 1

    def _upload_waveform(self, name: str, codes: bytes) -> None:
        """An upload that is not stored would leave an older one under its name. So each carries a
        checksum as its phase, which choosing the waveform applies."""
        channel, checksum = self._channel, 1 + zlib.crc32(codes) % 359
        self.upload(f"{channel}:WVDT WVNM,{name},PHASE,{checksum},WAVEDATA,", codes)
        self.send(f"{channel}:BSWV WVTP,ARB,PHSE,0")
        self.send(f"{channel}:ARWV NAME,{name}")
        self._confirm_name(name)
        if self.number(self._field(self._ask(f"{channel}:BSWV"), "PHSE", NUMBER)) != checksum:
            raise self.fault(f"has not stored the waveform {name}. Is its memory full?")
