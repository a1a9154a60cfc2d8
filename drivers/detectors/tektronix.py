"""A photodiode on a Tektronix bench oscilloscope."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from ...errors import WrongInstrument
from ..scpi import FLAG, INTEGER, NUMBER, Settings, Value, is_on
from ..workarounds import Command, Commands
from .scope import BY_DEFAULT, Scope
from .scope_settings import CENTRE_DIVISIONS, Scaling, quickest_interval_s, round_to_step

_READING_POINTS = 1000
_LENGTH = ":HOR:RECO"
_DECADES = (1000, 10_000, 100_000, 1_000_000)


@dataclass(frozen=True)
class _ModelFamily:
    models: str
    lengths: tuple[int, ...]
    steps: tuple[float, ...] = (1, 2, 4)  # of the time base, in each decade
    divisions: int = 10  # that a record spans
    older: bool = False
    terminates: bool = False  # whether an input can be 50 Ω
    decimates: bool = False  # whether it can be left sending a reduced record


_FAMILIES = (
    _ModelFamily(r"TDS|TBS ?1\d{3}(?!C)", (2500,), (1, 2.5, 5), older=True),
    _ModelFamily(r"TBS ?1", (1000, 2000, 20_000), (1, 2)),
    _ModelFamily(r"TBS", (2000, 20_000, 200_000, 2_000_000), (1, 2), divisions=20),
    _ModelFamily(r"...2", (100_000, 1_000_000), decimates=True),  # It reports a quarter more.
    _ModelFamily(r".*-L", _DECADES, terminates=True),
    _ModelFamily(r"(DPO|MSO)3", (*_DECADES, 5_000_000), terminates=True),
    _ModelFamily(r"MDO", (*_DECADES, 5_000_000, 10_000_000), terminates=True),
    _ModelFamily(r"", (*_DECADES, 10_000_000), terminates=True),
)


class Tektronix(Scope):
    description = "Photodiode on a Tektronix TDS or TBS 1000 or 2000, or DPO, MSO or MDO to 4000"
    models = r"Tektronix,(TDS ?[12]|TBS ?[12]|(DPO|MSO|MDO)[234])\d{3}"
    error_query = "*ESR?"
    error_form = INTEGER
    time_base = ":HOR:SCA"
    wishes = (":DAT:RESO", ":DAT:COMP", ":OFFS")
    clear_command = "*CLS;:HEAD OFF"  # or each reply would begin with its query's name
    commands: ClassVar[Commands] = {
        "CH:PRO": Command("the probe's ratio", panel="to 1×"),
        "CH:PRO:GAIN": Command("the probe's ratio", panel="to 1×"),
        "CH:OFFS": Command("the channel's offset", panel="to 0 V"),
        "CH:TER": Command("the input's impedance", panel="to detector.impedance"),
        "CH:COUP": Command("the coupling", panel="to DC"),
        "CH:INV": Command("the channel's inversion", panel="to off"),
        "CH:POS": Command("the position", panel="to −3 divisions, or +3 if `inverted`"),
        "SEL:CH": Command("the display", panel="to show the photodiode's channel"),
        "TRIG:A:MOD": Command("the trigger's mode", panel="to normal"),
        "TRIG:MAI:MOD": Command("the trigger's mode", panel="to normal"),
        "ACQ:MOD": Command("the acquisition", panel="to sample, with no averaging"),
        "ACQ:STOPA": Command("the acquisition", panel="to a single sequence"),
        "DAT:RESO": Command("the resolution that is sent"),
        "DAT:COMP": Command("the composition that is sent"),
        "*ESR?": Command("the report of errors, which leaves only read-backs", instead="*SRE?"),
        "HEAD": Command("switching the replies' headers off"),
        "CH:SCA": Command("the volts a division", instead=":CH#:VOL"),
        "HOR:SCA": Command("the time base", instead=":HOR:MAI:SCA"),
        "HOR:RECO": Command("the record's length"),
        "ACQ:STATE": Command("taking a trace", "essential"),
        "TRIG": Command("forcing the trigger", "essential"),
        "CURV?": Command("the trace", "essential"),
        "DAT:SOU": Command("the channel that is sent", panel=BY_DEFAULT + ", and use channel 1"),
        "DAT:ENC": Command("the format of a trace", "essential"),
        "DAT:WID": Command("the width of a code", panel=BY_DEFAULT),
        "DAT:STAR": Command("the first point that is sent", panel=BY_DEFAULT),
        "DAT:STOP": Command("the last point that is sent"),
        # Its families have one name or the other for these, and some have both.
        **{
            f"{node}:{name}?": Command("a trace's scaling", instead=f":{other}:{name}?")
            for node, other in [("WFMO", "WFMP"), ("WFMP", "WFMO")]
            for name in ("YMU", "YOF", "YZE", "XIN")
        },
    }

    @cached_property
    def _family(self) -> _ModelFamily:
        return next(each for each in _FAMILIES if re.match(each.models, self.identity.model))

    @property
    def most_points(self) -> int:
        return self._family.lengths[-1]

    def settings(self, channel: int) -> Settings:
        node, impedance = f":CH{channel}", self.options["impedance"]
        settings: Settings = (
            {f"{node}:PRO": 1} if self._family.older else {f"{node}:PRO:GAIN": 1, f"{node}:OFFS": 0}
        )
        if impedance and self._family.terminates:
            settings[f"{node}:TER"] = 50 if impedance == "50 ohm" else 1e6
        elif impedance == "50 ohm":
            problem = f"the {self.identity.model} has no 50 ohm input. Use a terminator"
            raise WrongInstrument(self.connection.name, f"{problem}, and remove `impedance`")
        if self._family.decimates:
            settings |= {":DAT:RESO": "FULL", ":DAT:COMP": "SINGULAR_YT"}
        # In automatic triggering it rolls from 40 ms a division, and takes no whole record.
        settings[":TRIG:MAI:MOD" if self._family.older else ":TRIG:A:MOD"] = "NORM"
        return settings | {
            f":SEL:CH{channel}": 1,
            f"{node}:COUP": "DC",
            f"{node}:INV": 0,
            ":ACQ:MOD": "SAM",
            ":ACQ:STOPA": "SEQ",
            ":DAT:SOU": f"CH{channel}",
            ":DAT:ENC": "RPB",
            ":DAT:WID": 1,
            ":DAT:STAR": 1,
        }

    def window(self, division_s: float) -> Settings:
        return self._horizontal(self._family.lengths[0], division_s)

    def recording(self, duration_s: float, interval_s: float) -> Settings:
        family = self._family
        for length in family.lengths:
            division_s = round_to_step(
                interval_s * length / family.divisions, family.steps, up=False
            )
            if division_s * family.divisions >= duration_s:
                quick_s = quickest_interval_s(length, duration_s) * length / family.divisions
                division_s = min(division_s, round_to_step(quick_s, family.steps, up=True))
                break
        else:
            division_s = round_to_step(duration_s / family.divisions, family.steps, up=True)
        return self._horizontal(length, division_s)

    def _horizontal(self, length: int, division_s: float) -> Settings:
        record: Settings = {} if self._family.older else {_LENGTH: length}
        return record | {":HOR:SCA": division_s}

    def put(self, header: str, value: Value) -> None:
        if header == _LENGTH:  # It may move the time base, and the last point that is sent.
            self.forget(":HOR:SCA", ":DAT:STOP")
        super().put(header, value)

    def vertical(self, channel: int, scale_v: float) -> Settings:
        return {f":CH{channel}:SCA": scale_v, f":CH{channel}:POS": -CENTRE_DIVISIONS}

    def acquire(self, channel: int) -> Scaling:
        self.query(":ACQ:STATE ON")
        self.await_trace(self._busy, slow_to_arm=False)
        # By name, since the order of the whole preamble differs between families.
        node = ":WFMP" if self._family.older else ":WFMO"
        names = ("YMU", "YOF", "YZE", "XIN") if self.record else ("YMU", "YOF", "YZE")
        replies = self.query(";".join(f"{node}:{name}?" for name in names), *[NUMBER] * len(names))
        step_v, offset, zero_v, *interval_s = map(self.number, replies)
        return Scaling(step_v, zero_v - offset * step_v, *interval_s)

    def _busy(self) -> bool:
        """Steady light has no edge to trigger on."""
        return is_on(self.query(":TRIG FORC;:ACQ:STATE?", FLAG)[0])

    def upset(self, problem: str) -> Exception:
        if self._family.decimates and self.record:
            problem += ", as it does while DATa:RESOlution is not FULL"
        return super().upset(problem)

    def fetch(self, count: int | None) -> bytes:
        self.apply({":DAT:STOP": count or _READING_POINTS})
        return self.block(":CURV?")
