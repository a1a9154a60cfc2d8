"""Keysight (Agilent, HP) optical attenuators: 8157x modules, the 8156A and the N776x."""

import math
import re
from functools import cached_property
from typing import ClassVar

from ...errors import WrongInstrument
from ..options import Option, whole
from ..roles import Identity
from ..scpi import FLAG, NUMBER, ScpiDriver, is_on, try_setting
from ..workarounds import Command, Commands

_TOLERANCE_DB = 0.0051  # half the coarsest step of any of them
_MAINFRAME = re.compile(r"816[346]")
_MODULE = r"8156[0167]A|8157\d"
_MULTICHANNEL = re.compile(r"N77[56]")
_HOLDS_POWER = re.compile(r"815[67][67]|N77[56]")


class Keysight8157x(ScpiDriver):
    role = "attenuator"
    description = "Keysight 8157x and 8156x (in an 816x mainframe), 8156A and N776x attenuators"
    models = (
        r"(Keysight|Agilent|HEWLETT|HP)[^,]*,(HP ?)?"
        rf"(8156A|{_MODULE}|816[346][ABC]|N776\d|N775[12])"
    )
    known_options: ClassVar[dict[str, Option]] = {"slot": whole(None, 1, 17)}
    commands: ClassVar[Commands] = {
        "INP:ATT": Command("the attenuation", "protective", rounding=0.06),
        "OUTP:POW:CONTR": Command("switching its power control off", "protective"),
        "OUTP": Command("the shutter", panel="to open, with the laser off", assumed="1"),
        "INP:WAV": Command("the wavelength", panel="to laser.wavelength", rounding=6e-9),
        "INP:OFFS": Command("the offset", panel="to 0 dB"),
        "INP:ATT:SPE": Command("the filter's speed", panel="to its highest", assumed="1"),
        "SLOT:EMPT?": Command("whether the slot holds a module", assumed="0"),
        "SLOT:IDN?": Command("the module's identity"),
    }

    _setting_db: float | None = None

    @cached_property
    def _slot(self) -> str:
        """An 8156A takes no number, and the others read none as 1."""
        return str(self.options["slot"] or "")

    @cached_property
    def _state(self) -> str:
        return f":INP{self._slot}:ATT?;:OUTP{self._slot}?"

    def identify(self, introduction: str) -> Identity:
        """A mainframe only holds modules: the calibration belongs to the module in the slot."""
        identity = self.parse_identity(introduction)
        if _MULTICHANNEL.match(identity.model) and (even := self.options["slot"] or 1) % 2 == 0:
            raise WrongInstrument(
                self.connection.name,
                f"the attenuators of an {identity.model} are at the slots 1, 3, 5 and 7, so "
                f"slot = {even} is not one. For its attenuator n, give slot = 2n - 1",
            )
        if not _MAINFRAME.search(identity.model):
            return identity
        slot = f"SLOT{self._slot or 1}"
        if is_on(self.query(f"{slot}:EMPT?", FLAG)[0]):
            raise self.wrong_model(f"{identity} with nothing in {slot}")
        if self.workarounds.skips(f"{slot}:IDN?"):
            return identity
        # Twice, so that a garbled name is not taken for another module.
        module, again = (self.query(f"{slot}:IDN?", r"[ -:<-~]+")[0] for _ in range(2))
        if module != again:
            raise self.fault(f"gave a garbled identity, {module[:80]!a}")
        if not (re.match(rf"[^,]*, *(HP ?)?({_MODULE})", module) or self.is_named_model(module)):
            raise self.wrong_model(f"{module} in {slot}")
        return self.parse_identity(module)

    def prepare(self, wavelength_m: float) -> tuple[float, float]:
        node = f":INP{self._slot}"
        if _HOLDS_POWER.search(self.identity.model):
            # That loop moves the filter to hold the output steady, which would undo every fade.
            loop = f":OUTP{self._slot}:POW:CONTR"
            if is_on(self.query(f"{loop} 0;{loop}?", FLAG)[0]):
                raise self.fault("its power control is still on, and would cancel the fading")
        # A setting reads back at once, however slowly the filter has been told to follow.
        if "8156A" not in self.identity.model and try_setting(self, f"{node}:ATT:SPE", "MAX"):
            fastest, speed = self.query(f"{node}:ATT:SPE? MAX;{node}:ATT:SPE?", NUMBER, NUMBER)
            top = self.number(fastest)
            self.expect("the filter's speed", top, speed, 0.05 * top, "dB/s")
        (wavelength,) = self.query(f"{node}:WAV {wavelength_m * 1e9:.3f}NM;{node}:WAV?", NUMBER)
        self.expect("the wavelength", wavelength_m, wavelength, 0.6e-9, "m")
        (offset,) = self.query(f"{node}:OFFS 0;{node}:OFFS?", NUMBER)
        self.expect("the offset", 0.0, offset, _TOLERANCE_DB, "dB")
        least, most = self.query(f"{node}:ATT? MIN;{node}:ATT? MAX", NUMBER, NUMBER)
        # Inwards, since the ends move with the wavelength, and a setting has three decimals.
        least_db = math.ceil(self.number(least) * 1000 - 1e-6) / 1000
        most_db = math.floor(self.number(most) * 1000 + 1e-6) / 1000
        # Light passes only once the most attenuation has been confirmed.
        (setting,) = self.query(f"{node}:ATT {most_db:.3f};{node}:ATT?", NUMBER)
        self.expect("the attenuation", most_db, setting, _TOLERANCE_DB, "dB")
        self._setting_db = most_db
        self._confirm_after(f"OUTP{self._slot} 1;")
        return least_db, most_db

    def set_attenuation(self, attenuation_db: float) -> None:
        self._setting_db = attenuation_db
        self._confirm_after(f"INP{self._slot}:ATT {attenuation_db:.3f};")

    def confirm(self) -> None:
        self._confirm_after("")

    def confirm_and_set(self, attenuation_db: float) -> None:
        message = f"{self._state};:INP{self._slot}:ATT {attenuation_db:.3f};{self._state}"
        replies = self.query(message, NUMBER, FLAG, NUMBER, FLAG)
        self._check_reply(*replies[:2])
        self._setting_db = attenuation_db
        self._check_reply(*replies[2:])

    def _confirm_after(self, commands: str) -> None:
        self._check_reply(*self.query(commands + self._state, NUMBER, FLAG))

    def _check_reply(self, setting: str, passing: str) -> None:
        if self._setting_db is not None:
            self.expect("the attenuation", self._setting_db, setting, _TOLERANCE_DB, "dB")
        if not is_on(passing):
            raise self.fault("its shutter is closed, so no light passes")
