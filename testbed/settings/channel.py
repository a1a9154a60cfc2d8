"""An experiment's [channel] table."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, StrictBool, StrictStr

from .toml import BadKey, Table, number, one_or_many, quantity, whole

_Shape = Annotated[float, PlainValidator(number(0.1, 1000))]


def _xi(value: object) -> float:
    none = value in ("inf", "none")
    return math.inf if none else float(number(0.1, math.inf)(value))


def _snr(value: object) -> object:
    if isinstance(value, str) and value != "measured":
        raise ValueError(f'expected a plain number of dB, or "measured", not {value!r}')
    return value if value == "measured" else number(-50, 300)(value)


def _column(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"expected a column's name or number, not {value!r}")
    return str(value)


class ChannelTable(Table):
    alpha: _Shape = Field(
        default=2.296, description="Large-scale turbulence α. Smaller is stronger."
    )
    beta: _Shape = Field(
        default=1.822, description="Small-scale turbulence β. Smaller is stronger."
    )
    xi: Annotated[float, PlainValidator(_xi)] = Field(
        default=4.0,
        description="Equivalent beam radius over twice the jitter; inf for no pointing error.",
    )
    snr_db: Annotated[tuple[float | Literal["measured"], ...], one_or_many(_snr)] = Field(
        default=(60.0,),
        description='SNR at 1 W with no fade, in dB; "measured" takes the receiver\'s own.',
    )
    trace: StrictStr | None = Field(
        default=None, description="A recording to use in place of α, β and ξ."
    )
    column: Annotated[str | None, PlainValidator(_column)] = Field(
        default=None, description="The recording's signal column."
    )
    unit: StrictStr | None = Field(
        default=None, description="The recording's unit, if it states none."
    )
    sample_rate_hz: Annotated[float | None, PlainValidator(quantity("Hz", 1e-6, 1e12))] = Field(
        default=None, alias="sample_rate", description="For a recording with no time column."
    )
    dark: Annotated[float, PlainValidator(number(-1e9, 1e9))] = Field(
        default=0.0, description="The recording's level with no light, in its own unit."
    )
    invert: StrictBool = Field(
        default=False, description="For a detector whose output falls with light."
    )
    decimal: StrictStr | None = Field(default=None, description="The recording's decimal mark.")
    sheet: StrictStr | None = Field(default=None, description="The sheet of a workbook.")
    skip_lines: Annotated[int, PlainValidator(whole(0, 1_000_000))] = Field(
        default=0, description="Lines to pass over at the top of the recording."
    )
    skip_bad_rows: StrictBool = Field(
        default=False, description="Leave out rows that hold no number."
    )

    def reading_options(self) -> dict[str, Any]:
        """The arguments of `read_trace` that the file gave."""
        return {name: getattr(self, name) for name in self.model_fields_set - {"trace", "snr_db"}}

    def check(self) -> None:
        if self.trace is not None:
            for key in sorted(self.given() & {"alpha", "beta", "xi"}):
                raise BadKey(key, "the trace is the channel; give one or the other")
        else:
            for key in sorted(self.given() - {"alpha", "beta", "xi", "snr_db"}):
                raise BadKey(key, "applies to a recording, but there is no trace")
