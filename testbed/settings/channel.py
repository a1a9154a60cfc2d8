"""An experiment's [channel] table."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from pydantic import Field, StrictBool, StrictStr

from ...core.channel.catalogue import MODELS, ModelName
from ...core.channel.model import LEAST_PARAMETER, MOST_SHAPE, Fading
from ...core.channel.turbulence import LEAST_B, SIGMA_RANGE, power_law
from ...errors import InputError
from .own import OWN, built_in_or_offered
from .toml import BadKey, Check, Table, number, one_or_many, quantity, whole
from .units import show

if TYPE_CHECKING:
    from ...calibration.tables import Trace

_READING_KEYS = (
    "column",
    "unit",
    "sample_rate",
    "dark",
    "invert",
    "decimal",
    "sheet",
    "skip_lines",
    "skip_bad_rows",
    "encoding",
)
_EXCERPT_KEYS = ("start", "length", "resample")
_TRACE_OPTIONS = (*_READING_KEYS, *_EXCERPT_KEYS)
COMMON_KEYS = ("model", "snr_db", "coherence_time", "quasi_frequency")
MODEL_KEYS: dict[str, tuple[str, ...]] = {
    "gamma-gamma": ("alpha", "beta", "xi"),
    "lognormal": ("sigma", "xi"),
    "exponentiated-weibull": ("alpha", "beta", "xi"),
    "fisher-snedecor": ("a", "b", "xi"),
    "recording": ("trace", *_TRACE_OPTIONS),
    "recording-tail": ("trace", *_TRACE_OPTIONS),
}


def _shape(low: float = LEAST_PARAMETER) -> Check:
    def check(value: object) -> float:
        return math.inf if value in ("inf", math.inf) else float(number(low, MOST_SHAPE)(value))

    return Check(check)


def _xi(value: object) -> float:
    none = value in ("inf", "none")
    return math.inf if none else float(number(LEAST_PARAMETER, math.inf)(value))


def _snr(value: object) -> object:
    if isinstance(value, str) and value != "measured":
        raise ValueError(f'expected a plain number of dB, or "measured", not {value!r}')
    return value if value == "measured" else number(-50, 300)(value)


def _column(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError(f"expected a column's name or number, not {value!r}")
    return str(value)


class ChannelTable(Table):
    """Only Gamma-Gamma has default shapes and a default ξ, which are the paper's."""

    model: Annotated[ModelName, built_in_or_offered("channel.model", *get_args(ModelName))] = Field(
        default="gamma-gamma", description="The fades' distribution. With a trace, it is recording."
    )
    alpha: Annotated[float, _shape()] = Field(
        default=2.296, description="Large-scale turbulence α, or Weibull's. Smaller is stronger."
    )
    beta: Annotated[float, _shape()] = Field(
        default=1.822, description="Small-scale turbulence β, or Weibull's. Smaller is stronger."
    )
    sigma: Annotated[float | None, number(*SIGMA_RANGE)] = Field(
        default=None, description="Lognormal: the deviation σ of the power's natural logarithm."
    )
    a: Annotated[float | None, _shape()] = Field(
        default=None, description="Fisher-Snedecor: the small scale's shape. Smaller is stronger."
    )
    b: Annotated[float | None, _shape(LEAST_B)] = Field(
        default=None, description="Fisher-Snedecor: the large scale's shape, above 1."
    )
    xi: Annotated[float, Check(_xi)] = Field(
        default=4.0,
        description="Equivalent beam radius over twice the jitter; inf for no pointing error.",
    )
    snr_db: Annotated[tuple[float | Literal["measured"], ...], one_or_many(_snr)] = Field(
        default=(60.0,),
        description='SNR at 1 W with no fade, in dB; "measured" takes the receiver\'s own.',
    )
    coherence_s: Annotated[float | None, quantity("s", 1e-9, 1e6)] = Field(
        default=None,
        alias="coherence_time",
        description="The lag at which the fades' autocovariance falls to 1/e.",
    )
    quasi_hz: Annotated[float | None, quantity("Hz", 1e-6, 1e5)] = Field(
        default=None,
        alias="quasi_frequency",
        description="How often a fade played in real time falls through its median.",
    )
    trace: StrictStr | None = Field(
        default=None, description="A recording to use in place of a model."
    )
    column: Annotated[str | None, Check(_column)] = Field(
        default=None, description="The recording's signal column."
    )
    unit: StrictStr | None = Field(
        default=None, description="The recording's unit, if it states none."
    )
    sample_rate_hz: Annotated[float | None, quantity("Hz", 1e-6, 1e12)] = Field(
        default=None, description="For a recording with no time column."
    )
    dark: Annotated[float, number(-1e9, 1e9)] = Field(
        default=0.0, description="The recording's level with no light, in its own unit."
    )
    invert: StrictBool = Field(
        default=False, description="For a detector whose output falls with light."
    )
    decimal: StrictStr | None = Field(default=None, description="The recording's decimal mark.")
    sheet: StrictStr | None = Field(default=None, description="The sheet of a workbook.")
    skip_lines: Annotated[int, whole(0, 1_000_000)] = Field(
        default=0, description="Lines to skip at the top of the recording."
    )
    skip_bad_rows: StrictBool = Field(
        default=False, description="Leave out rows that hold no number."
    )
    encoding: StrictStr | None = Field(
        default=None, description="The text's encoding, such as cp932, if it is misread."
    )
    start_s: Annotated[float | None, quantity("s", 0, 1e9)] = Field(
        default=None, description="Leave out the recording before this time."
    )
    length_s: Annotated[float | None, quantity("s", 1e-9, 1e9)] = Field(
        default=None, description="Use only this much of the recording."
    )
    resample_hz: Annotated[float | None, quantity("Hz", 1e-6, 1e12)] = Field(
        default=None, description="Keep the recording's samples at a lower rate."
    )

    @property
    def kind(self) -> ModelName:
        """The model that is used: a trace implies "recording" where none is named."""
        return "recording" if self.trace is not None and "model" not in self.given() else self.model

    def reading_options(self) -> dict[str, Any]:
        """The arguments of `read_trace` that the file gave."""
        fields = type(self).model_fields
        names = (
            name for name in self.model_fields_set if (fields[name].alias or name) in _READING_KEYS
        )
        return {name: getattr(self, name) for name in names}

    def read(self, folder: Path) -> "Trace":
        """The recording, cut and resampled as the file says. `folder` is the experiment's."""
        from ...calibration.fit.recording import excerpt
        from ...calibration.tables import read_trace

        whole = read_trace(folder / (self.trace or ""), **self.reading_options())
        return excerpt(whole, self.start_s, self.length_s, self.resample_hz)

    def excerpt_keys(self) -> dict[str, str]:
        """The keys that cut or resample the recording, as a file has them."""
        values = ((self.start_s, "s"), (self.length_s, "s"), (self.resample_hz, "Hz"))
        return {
            key: show(value, unit, 12)
            for key, (value, unit) in zip(_EXCERPT_KEYS, values, strict=True)
            if value
        }

    def check(self) -> None:
        kind, given = self.kind, self.given()
        keys = MODEL_KEYS.get(kind, ())
        if unused := given - {*keys, *COMMON_KEYS}:
            key = min(unused)
            if "trace" in keys:
                raise BadKey(key, "the trace is the channel; give one or the other")
            if key == "trace":
                raise BadKey(key, f"needs model recording or recording-tail, not {kind}")
            if key in _TRACE_OPTIONS:
                raise BadKey(key, "applies to a recording, but there is no trace")
            owner = next(name for name, its in MODEL_KEYS.items() if key in its)
            raise BadKey(
                key, f'belongs to model = "{owner}"; {kind} takes {", ".join(keys) or "none"}'
            )
        if kind != "gamma-gamma" and (missing := set(keys) - given - {"xi", *_TRACE_OPTIONS}):
            raise BadKey(min(missing), f"missing; model {kind} needs it")
        if kind in MODELS:
            try:
                self._model({})
            except InputError as error:
                raise BadKey(str(error).split()[0], str(error).rstrip(".")) from None

    def _model(self, derived: Mapping[str, float]) -> Fading:
        values = {key: getattr(self, key) for key in MODEL_KEYS[self.kind]}
        if self.kind != "gamma-gamma" and "xi" not in self.given():
            values["xi"] = math.inf
        model: Fading = MODELS[self.kind](**{k: derived.get(k, v) for k, v in values.items()})
        return model

    def check_link(self, derives: Mapping[str, str]) -> None:
        """Refuse a [link] that sets what this table does. `derives` is `LinkTable.derives()`."""
        for derived, key in derives.items():
            same = {derived, "trace"} if derived in ("alpha", "beta", "xi") else {derived}
            if conflicting := same & self.given():
                why = f"link.{key} sets {derived} too; give one form"
                raise BadKey(f"channel.{min(conflicting)}", why)
            if derived == "alpha" and self.kind not in ("gamma-gamma", OWN):
                raise BadKey("channel.model", f"link.{key} gives gamma-gamma; give one form")

    def needs_exact(self, derived: Mapping[str, float]) -> bool:
        """Whether the channel lacks the asymptote that the usual default method needs."""
        try:
            return self.kind not in MODELS or power_law(self._model(derived)) is None
        except InputError:  # a link's shapes are out of range, which `load` reports
            return False

    def load(self, folder: Path, derived: Mapping[str, float]) -> tuple[Fading, tuple[str, ...]]:
        """The channel, and any notes from reading its recording.

        `folder` is the experiment's, and `derived` holds what its [link] sets.
        """
        if self.trace is None:
            return self._model(derived), ()
        from ...calibration.fit.recording import recording_of, tailed_recording_of

        make = tailed_recording_of if self.kind == "recording-tail" else recording_of
        try:
            trace = self.read(folder)
            return make(trace), trace.notes
        except InputError as error:
            hint = " Each option is a key of [channel]: --sample-rate is sample_rate."
            names_option = " --" in str(error)
            raise InputError(f"channel.trace: {error}{hint if names_option else ''}") from None
