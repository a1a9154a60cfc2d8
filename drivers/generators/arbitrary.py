"""Stored waveforms on one output of a Keysight 33500B, played on its own clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from ...errors import Refused
from ..roles import WaveformLimits
from ..scpi import FLAG, INTEGER, NUMBER, WORD, put, same
from ..workarounds import Command, Commands
from .trueform import MARGIN_V, Trueform

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

_FULL_SCALE = 32767
_MOST_RATE_HZ = 62.5e6  # of every model, with the filter off
_LEAST_POINTS, _BLOCK_POINTS = 8, 128
_NAMES = '"[ -:<-~]*"'  # one or more, each in quotes


@dataclass(frozen=True)
class _Waveform:
    codes: bytes
    offset_v: float
    swing_v: float


class Arbitrary(Trueform):
    commands: ClassVar[Commands] = {
        **Trueform.commands,
        "SOUR:VOLT": Command("a waveform's amplitude", "protective", rounding=0.006),
        "FORM:BORD": Command("the order of an upload's bytes", "essential"),
        "SOUR:DATA:ARB:DAC": Command("the upload of a waveform", "essential"),
        "SOUR:DATA:VOL:CLE": Command("emptying the memory", "essential"),
        "SOUR:FUNC:ARB": Command("the choice of a waveform", "essential"),
        "SOUR:FUNC:ARB:SRAT": Command("the sample rate", "essential"),
        "SOUR:FUNC:ARB:FILT": Command("switching the waveform's filter off", "essential"),
        "SOUR:DATA:VOL:FREE?": Command("the size of the memory", assumed="1000000"),
        "SOUR:DATA:VOL:CAT?": Command("the list of waveforms", assumed='""'),
        "SOUR:DATA:ATTR:POIN?": Command("the length of a stored waveform"),
    }

    def configure(self) -> None:
        super().configure()
        self._waveforms: list[_Waveform] = []
        self._stored = 0  # how many of them the instrument holds
        self._rate_hz = 0.0
        self._playing: int | None = None

    def set_up(self) -> None:
        self._stored = 0
        super().set_up()

    def waveform_limits(self) -> WaveformLimits:
        self._refuse_while_lit()
        self._clear()
        (free,) = self.query(f"{self._source}:DATA:VOL:FREE?", INTEGER)
        return WaveformLimits(int(free), _LEAST_POINTS, _BLOCK_POINTS, _MOST_RATE_HZ)

    def load(self, waveforms_v: "Sequence[NDArray[np.float64]]", rate_hz: float) -> None:
        self._refuse_while_lit()
        waveforms = [self._encode(each) for each in waveforms_v]
        # A retry carries on from where a fault stopped it, and a longer list from the last one.
        if waveforms[: len(self._waveforms)] != self._waveforms:
            self._stored = 0
        self._waveforms, self._rate_hz, self._playing = waveforms, rate_hz, None
        self._store()

    def _refuse_while_lit(self) -> None:
        """Loading leaves the output off, so the laser could not come on again afterwards."""
        if self.must_stay_on():
            raise Refused(f"The {self.connection.name} cannot be loaded while the laser is on.")

    def play(self, index: int) -> None:
        if self._ready and self._wanted and self._wanted[0] == "ARB" and self._playing == index:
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
        super().confirm()
        if playing is not None and self._wanted and self._wanted[0] == "ARB":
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
        self.expect("the sample rate", self._rate_hz, rate, 1e-6 * self._rate_hz, "Sa/s")
        swing_v = self._waveforms[index].swing_v  # It keeps four digits.
        self.expect("the amplitude", swing_v, swing, 0.0011 if swing_v < 10 else 0.011, "V")
        self._playing = index

    def _encode(self, volts: "NDArray[np.float64]") -> _Waveform:
        """Each spans the whole converter, so that the amplitude has only one meaning."""
        low_v, high_v = float(volts.min()), float(volts.max())
        self._require_within(low_v, high_v)
        offset_v, swing_v = (low_v + high_v) / 2, max(high_v - low_v, MARGIN_V)
        codes = ((volts - offset_v) * (2 * _FULL_SCALE / swing_v)).round().astype("<i2")
        return _Waveform(codes.tobytes(), round(offset_v, 4), round(swing_v, 4))

    def _clear(self) -> None:
        """A name cannot be used twice, and memory is freed only all at once."""
        if not self._ready:
            self.set_up()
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
            name, codes = _name(self._stored), self._waveforms[self._stored].codes
            if not self._holds(name):  # It may have arrived before a fault.
                self.upload(f"{data}:ARB:DAC {name},", codes)
            if not self.workarounds.skips(query := f"{data}:ATTR:POIN? {name}"):
                (points,) = self.query(query, INTEGER)
                if int(points) != len(codes) // 2:
                    self._stored = 0
                    raise self.fault(f"holds {points} points of a waveform of {len(codes) // 2}")
            self._stored += 1


def _name(index: int) -> str:
    return f"FSO{index}"
