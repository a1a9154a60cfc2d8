"""A photodiode on a Tektronix bench oscilloscope."""

import re

from ..scpi import FLAG, INTEGER, NUMBER, is_on
from .scope import CENTRE_DIVISIONS, Scaling, Scope


class Tektronix(Scope):
    description = "Photodiode on a Tektronix TDS, TBS, DPO, MSO or MDO 1000 to 4000 oscilloscope"
    models = r"Tektronix,(TDS ?[12]|TBS ?[12]|(DPO|MSO|MDO)[234])\d{3}"
    error_query = "*ESR?"
    error_form = INTEGER
    data_query = ":CURV?"

    @property
    def _older(self) -> bool:
        return re.match(r"TDS|TBS ?1\d{3}(?!C)", self.identity.model) is not None

    def clear_errors(self) -> None:
        self.send("*CLS;:HEAD OFF")  # or each reply would begin with its query's name

    def settings(self, channel: int, division_s: float) -> dict[str, str | float]:
        by_family: dict[str, str | float] = (
            {f":CH{channel}:PRO": 1}
            if self._older
            else {f":CH{channel}:PRO:GAIN": 1, f":CH{channel}:OFFS": 0}
        )
        return by_family | {
            f":SEL:CH{channel}": 1,
            f":CH{channel}:COUP": "DC",
            ":HOR:SCA": division_s,
            ":ACQ:MOD": "SAM",
            ":ACQ:STOPA": "SEQ",
            ":DAT:SOU": f"CH{channel}",
            ":DAT:ENC": "RPB",
            ":DAT:WID": 1,
            ":DAT:STAR": 1,
            ":DAT:STOP": 1000,
        }

    def vertical(self, channel: int, scale_v: float) -> dict[str, str | float]:
        return {f":CH{channel}:SCA": scale_v, f":CH{channel}:POS": -CENTRE_DIVISIONS}

    def acquire(self, channel: int) -> Scaling:
        self.query(":ACQ:STATE ON")
        for _ in self.polls():
            # Steady light has no edge to trigger on.
            if not is_on(self.query(":TRIG FORC;:ACQ:STATE?", FLAG)[0]):
                break
        # By name, since the order of the whole preamble differs between families.
        node = ":WFMP" if self._older else ":WFMO"
        replies = self.query(f"{node}:YMU?;{node}:YOF?;{node}:YZE?", NUMBER, NUMBER, NUMBER)
        step_v, offset, zero_v = map(self.number, replies)
        return Scaling(step_v, zero_v - offset * step_v)
