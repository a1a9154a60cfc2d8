"""A form's fields, made from the settings' own tables, with a sentence for each choice."""

import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from ...drivers.options import WIRING, Option
from ...drivers.registry import DriverInfo, find_driver
from ...drivers.roles import Connection, Role
from ...errors import InputError
from ...testbed.settings import units
from ...testbed.settings.experiment import may_be_listed
from ...testbed.settings.own import KINDS, offered
from ...testbed.settings.toml import Table

MEANINGS: dict[str, dict[str, str]] = {
    "harq.scheme": {
        "cc": "Chase combining: the packet is repeated, and the receiver adds the copies up.",
        "ir": "Incremental redundancy: each round sends new parity bits of the packet.",
        "arq": "Plain ARQ: the packet is repeated, and the receiver tries each copy alone.",
    },
    "harq.receiver": {
        "information": "No bits are sent: a round succeeds if the measured light could carry them.",
        "ldpc": "Real packets are sent on the light and decoded. It needs an oscilloscope.",
    },
    "power.method": {
        "sca": "The powers with the least outage, by an approximation for high SNR.",
        "exact": "The powers with the least outage, by the exact theory.",
        "throughput": "The powers with the most throughput, by the exact theory.",
        "equal": "A baseline: the budget P0 is split evenly among the rounds.",
        "constant": "One power for every round, as high as the budget allows.",
        "fixed": "The powers that you type under Levels, one for each round.",
        "coded": "The powers with the least outage for the real code and modulation.",
        "feedback": "The receiver reports its SNR, and each round sends only what is lacking.",
    },
    "power.average": {
        "": "For a packet's rounds added up, so it may be above the laser's limit for one round."
    },
    "fading.by": {
        "path": "A turbulence chamber or a real link, which fades by itself.",
        "laser": "The fade is put into the laser's own power, and the path is kept still.",
    },
    "run.sampling": {
        "adaptive": "Importance sampling near the fade where decoding fails. It is the quickest.",
        "stratified": "Fades of every depth are played, and weighted by their probability.",
        "plain": "Fades come as often as in nature, so a rare outage needs very many packets.",
    },
    "run.timing": {
        "stretched": "The bench holds each fade until its round is done. It reaches rare outages.",
        "real": "Rounds go out at their true interval, while the fades run against the clock.",
    },
    "code.codec": {"ldpc": "The LDPC code of 5G NR."},
    "code.noise": {
        "added": "Software adds noise to each capture, to give the experiment's SNR.",
        "bench": "The light is dimmed until the bench's own noise gives the experiment's SNR.",
    },
    "channel.model": {
        "gamma-gamma": "The usual model for weak to strong turbulence.",
        "lognormal": "The usual model for weak turbulence.",
        "exponentiated-weibull": "A model that suits a large aperture, which averages the fades.",
        "fisher-snedecor": "A model for weak to strong turbulence, with more bright peaks.",
        "recording": "The fades of a recorded file, with no model.",
        "recording-tail": "A recorded file's fades, extended by a power law below its deepest.",
    },
}


FieldKind = Literal["value", "text", "flag", "choice", "file"]

_TYPED_AS = {"W": "mW, dBm", "A": "mA, A", "m": "cm, km", "s": "ms, s", "Hz": "Hz, kHz"}
_BESIDE = {
    "snr_db": "dB",
    "rate": "bit/use",
    "elevation": "degrees",
    "altitude": "km",
    "cn2": "m⁻²ᐟ³",
    "wavelength": "nm, µm",
    "keep_captures": "MB, GB",
    "symbol_rate": "MHz",
}
# Of a driver's keys, which are bare numbers.
_OWN_UNITS = {"s": "in s", "ma": "in mA", "db": "in dB"}
_TITLES = {
    "alpha": "Turbulence α",
    "beta": "Turbulence β",
    "sigma": "Turbulence σ",
    "a": "Turbulence a",
    "b": "Turbulence b",
    "xi": "Pointing ξ",
    "holdout": "Hold out half",
    "ack_loss": "ACK loss",
    "together": "Lists in step",
    "zenith_extinction": "Zenith loss",
    "snr_db": "SNR",
    "trace": "File",
    "cn2": "Cn²",
    "rounds": "Rounds J",
    "rate": "Rate R",
    "average": "Budget P0",
    "peak": "Peak Pmax",
    "tec": "Needs TEC",
    "quasi_frequency": "Fade rate",
}
_SWEEP = " For a sweep, list values (40, 50, 60) or give a range (40 to 70 step 5)."


@dataclass(frozen=True)
class Entry:
    """One field. `key` is dotted, as in `SettingsError.problems`; `default` applies while empty.

    `accepts` is for a driver's own key, whose type only the driver knows. `unit` is what stands
    beside the field, and `si_unit` is empty unless the file wants a unit after the number.
    """

    key: str
    title: str
    hint: str
    kind: FieldKind = "value"
    unit: str = ""
    default: str = ""
    many: bool = False
    choices: tuple[str, ...] = ()
    accepts: Callable[[Any], bool] | None = None
    si_unit: str = ""
    whole: bool = False

    def meanings(self) -> dict[str, str]:
        """A sentence for each choice. A plug-in is not imported for this."""
        built_in = MEANINGS.get(self.key, {})
        if self.key not in KINDS:
            return built_in
        frames = " Give Bits to send it frames." if self.key == "harq.receiver" else ""
        plugged = f"A {KINDS[self.key][0]} from an installed plug-in.{frames}"
        return built_in | {name: plugged for name in self.choices if name not in built_in}


def as_text(value: object) -> str:
    """A setting as it is typed in a field."""
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value))
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)


def literal(text: str) -> Any:
    """The TOML value that a text spells, or else the text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def title_of(key: str) -> str:
    return _TITLES.get(key, key.replace("_", " ").capitalize())


def _entry(prefix: str, name: str, field: FieldInfo) -> Entry:
    key, annotation = field.alias or name, field.annotation
    parts = [part for part in get_args(annotation) if part not in (type(None), ...)]
    many = any(get_origin(each) is tuple for each in (annotation, *parts))
    inner = parts[0] if many else annotation
    choices = get_args(inner) if get_origin(inner) is Literal else ()
    choices = tuple(dict.fromkeys((*choices, *offered(prefix + key))))
    kind: FieldKind = "text" if str in (annotation, *parts) or "Strict(" in repr(parts) else "value"
    kind = "choice" if choices else "flag" if annotation is bool else kind
    kind = "file" if key == "trace" else kind
    many = many or (kind == "value" and may_be_listed(prefix + key))
    unit = units.unit_of(name)
    default = "required" if field.is_required() else as_text(field.default)
    if unit and isinstance(field.default, float):
        default = units.show(field.default, unit)
    hint = field.description or ""
    if unit:
        hint += " Type the unit after the number."
    elif many and not choices and key not in ("together", "curve"):
        hint += _SWEEP
    if key == "round_interval":
        hint += " For a sweep, list values (1 ms, 4 ms)."
    return Entry(
        key=prefix + key,
        title=title_of(key),
        hint=hint,
        kind=kind,
        unit=_BESIDE.get(key, _TYPED_AS.get(unit, unit)),
        default=default,
        many=many,
        choices=choices,
        si_unit=unit,
        whole=int in (inner, *parts),
    )


def entries_of(table: type[Table], name: str = "") -> Iterator[Entry]:
    """The fields of the table called `name`, less its sub-tables."""
    for field_name, field in table.model_fields.items():
        if field.description:
            yield _entry(f"{name}." if name else "", field_name, field)


def driver_entry(role: Role, installed: Sequence[DriverInfo]) -> Entry:
    known = [info for info in installed if info.role == role.removeprefix("range_")]
    hint = "\n".join(f"{info.name}: {info.description}" for info in known)
    names = tuple(info.name for info in known)
    return Entry(f"{role}.driver", "Driver", hint, "choice", choices=names)


def _options(role: Role, known: Mapping[str, Option], owner: str) -> list[Entry]:
    return [
        Entry(
            f"{role}.{key}",
            title_of(
                key.rpartition("_")[0] if (unit := _OWN_UNITS.get(key.split("_")[-1])) else key
            ),
            f"For {owner}: {option.expected}.",
            "flag" if isinstance(option.default, bool) else "value",
            unit=unit or ("in V" if key.endswith("_voltage") else ""),
            default="required" if option.required else as_text(option.default),
            accepts=option.accepts,
        )
        for key, option in known.items()
    ]


def option_entries(role: Role, driver: object) -> list[Entry]:
    """A driver's own keys."""
    if driver is None:
        return []
    try:
        known = find_driver(Connection(role, str(driver), "")).known_options
    except InputError:
        return []
    return _options(role, known, f"the driver {driver}")


def wiring_entries(role: Role) -> list[Entry]:
    return _options(role, WIRING, "the link to the instrument")


LI_TABLE = (
    Entry("path", "File", "A table of light against current, in place of a sweep.", "file"),
    Entry("current_column", "Current column", "Its heading, or its number from 1.", "text"),
    Entry("power_column", "Power column", "Its heading, or its number from 1.", "text"),
    Entry("current_unit", "Current unit", "Such as mA, if the table states none.", "text"),
    Entry("power_unit", "Power unit", "Such as mW, if the table states none.", "text"),
    Entry("decimal", "Decimal", "point or comma, if the table leaves doubt.", "text"),
    Entry("encoding", "Encoding", "Such as cp1252, if the text is misread.", "text"),
    Entry("sheet", "Sheet", "The sheet of a workbook.", "text"),
    Entry("skip_lines", "Skip lines", "Lines to pass over at the top.", default="0"),
    Entry("skip_bad_rows", "Skip bad rows", "Leave out unreadable rows.", "flag", default="false"),
)
