"""A settings file while it is edited: what typed text stands for, and which keys apply."""

import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit

from ...calibration.units import UNITS
from ...core import SlantPath
from ...core.output.files import check_output, replacing
from ...errors import InputError, StorageError
from ...testbed.settings import units
from ...testbed.settings.channel import MODEL_KEYS
from ...testbed.settings.experiment import parse_experiment
from ...testbed.settings.experiment_tables import MAX_POINTS, CodeTable
from ...testbed.settings.toml import SettingsError, parse_toml, read_settings
from .entries import Entry, as_text, literal, title_of

_NUMBER = r"([+-]?\d{1,9}(?:\.\d{1,9})?)"
_RANGE = re.compile(rf"{_NUMBER} +to +{_NUMBER}(?: +step +{_NUMBER})?", re.ASCII)
# 40,50,60 can only be a list, and so can 0.5,1.
_DOUBTFUL = re.compile(r"(?<![\d.])(?<!\d,)(\d+),(\d+)(?![\d.]|,\d)", re.ASCII)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+(?![\d,])\D*", re.ASCII)
_POINTED_THOUSANDS = re.compile(r"[1-9]\d{0,2}(\.\d{3})+", re.ASCII)
_DASHED = re.compile(rf"{_NUMBER} *(?:[-–:]|\.\.) *{_NUMBER}", re.ASCII)
_WITH_UNIT = re.compile(rf"{_NUMBER} *([a-zA-Z]+)", re.ASCII)
_LISTED = 8  # values of a sweep


class Interpretation(NamedTuple):
    """One thing that a doubtful text may mean: in words, and as it would be typed."""

    words: str
    text: str
    doubt: str = "the comma is unclear. Choose what you mean, or type a decimal point"


def _number(text: str) -> object:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text.replace("−", "-"))
    return text


def _numbers(text: str) -> list[object]:
    """One value, or a range that is counted in decimal, so that 0.1 to 0.3 step 0.1 ends."""
    if not (found := _RANGE.fullmatch(text)):
        return [_number(text)]
    first, last, step = (Decimal(part or 1) for part in found.groups())
    if step <= 0 or not 0 <= (last - first) / step < MAX_POINTS:
        return [text]  # The check refuses it, at its field.
    return [_number(str(first + at * step)) for at in range(int((last - first) // step) + 1)]


def _listed(text: str) -> list[object]:
    parts = [part.strip() for part in re.split("[,;]", text) if part.strip()]
    return [value for part in parts for value in _numbers(part)]


def interpretations(entry: Entry, text: str) -> list[Interpretation]:
    """What a doubtful text may mean. With none, the text is taken as it stands."""
    if entry.kind != "value" or entry.accepts:
        return []
    found = _as_thousands(entry, text) or _as_range(entry, text) or _as_unit(entry, text)
    return found or _with_comma(entry, text)


def _as_thousands(entry: Entry, text: str) -> list[Interpretation]:
    if not (entry.whole and not entry.many and _POINTED_THOUSANDS.fullmatch(text)):
        return []
    whole, _, decimals = text.partition(".")
    meant = [text.replace(".", ""), whole] if decimals == "000" else [text.replace(".", "")]
    return [Interpretation(each, each, "is the point a mark of thousands?") for each in meant]


def _as_range(entry: Entry, text: str) -> list[Interpretation]:
    if not (entry.many and not entry.si_unit and (found := _DASHED.fullmatch(text))):
        return []
    span = Decimal(found[2]) - Decimal(found[1])
    steps = [Decimal(times).scaleb(span.adjusted() - 1).normalize() for times in (1, 2, 5, 10)]
    step = max((each for each in steps if 4 * each <= span), default=0)
    if not step:
        return []
    meant = f"{found[1]} to {found[2]} step {max(step, Decimal(1)) if entry.whole else step:f}"
    return [Interpretation(meant, meant, "a range is written with “to” and “step”")]


def _as_unit(entry: Entry, text: str) -> list[Interpretation]:
    found = _WITH_UNIT.fullmatch(text)
    if not found or found[2] in UNITS or found[2].lower() == "dbm":
        return []
    known = dict.fromkeys((*entry.unit.split(", "), entry.si_unit))
    meant = [f"{found[1]} {unit}" for unit in known if unit.lower() == found[2].lower()]
    doubt = "capitals matter in a unit, as m is milli and M is mega"
    return [Interpretation(each, each, doubt) for each in meant]


def _with_comma(entry: Entry, text: str) -> list[Interpretation]:
    if entry.whole and entry.many:
        return []
    found = []
    if (doubtful := _DOUBTFUL.search(text)) and not entry.whole:
        pointed = _DOUBTFUL.sub(r"\1.\2", text)
        found.append(Interpretation(pointed, pointed))
    if doubtful and entry.many:
        values = _listed(text)
        # Each value of a sweep has its own unit, or none has.
        if all(isinstance(each, str) == bool(entry.si_unit) for each in values):
            found.append(
                Interpretation(" and ".join(map(as_text, values)), _DOUBTFUL.sub(r"\1, \2", text))
            )
    if not entry.many and _THOUSANDS.fullmatch(text):
        found.append(Interpretation(text.replace(",", ""), text.replace(",", "")))
    return found


def value_of(entry: Entry, text: str) -> object:
    """What a field's text stands for in the file. Judging it is left to the file's own check."""
    if entry.accepts:
        return text if entry.accepts(text) and not entry.accepts(literal(text)) else literal(text)
    if interpretations(entry, text):
        return text  # which the check refuses, so that nothing starts or is saved
    if entry.many:
        values = [_with_unit(entry, each) for each in _listed(text)]
        return values[0] if len(values) == 1 else values
    if entry.kind == "flag":
        return text == "true"
    return _with_unit(entry, _number(text) if entry.kind == "value" else text)


def _with_unit(entry: Entry, value: object) -> object:
    """Where the field has only one unit beside it, a bare number is in that unit."""
    if entry.si_unit and "," not in entry.unit and not isinstance(value, str):
        return f"{value}%" if entry.unit == "%" else f"{value} {entry.unit}"
    return value


def spelt_out(entry: Entry, value: object) -> str:
    """A sweep's values, for beside its field."""
    if not (entry.many and isinstance(value, list) and len(value) > 1) or entry.choices:
        return ""
    shown = [as_text(each) for each in value]
    if len(shown) > _LISTED:
        shown[_LISTED - 2 : -1] = ["…"]
    lists = {"power.levels": "One for each of {} rounds", "run.together": "{} lists change in step"}
    what = lists.get(entry.key, "A sweep of {} values")
    return f"{what.format(len(value))}: {', '.join(shown)}"


_OWN_KEY = re.compile(r"(?:laser|(?:range_)?attenuator|detector|generator)\.\w+")
_LINK_FADES = {"cn2", "wave", "jitter"}
_ON_A_SLANT_PATH = {
    "link.wavelength": units.show(SlantPath.wavelength_m, "m"),
    "link.aperture": "a point",
    "link.cn2": f"{SlantPath.ground_cn2:g}, at the ground",
    "link.elevation": "required",
    "link.wind": units.show(SlantPath.wind_m_per_s, "m/s"),
    "channel.coherence_time": "from the link",
    "harq.round_interval": "the round trip and a frame",
}


class Draft:
    """`saved` is the text as it was last read or written."""

    def __init__(self, text: str = "", path: Path | None = None) -> None:
        parse_toml(text, str(path or "The text"))
        self._document = tomlkit.parse(text)
        self._read_document()
        self.path, self.saved = path, self.text

    def _read_document(self) -> None:
        """Once for each change, since tomlkit is slow and a form reads every key at a keystroke."""
        self.text, self._values = self._document.as_string(), self._document.unwrap()

    @classmethod
    def load(cls, path: Path) -> "Draft":
        return cls(read_settings(path), path.absolute())

    @property
    def changed(self) -> bool:
        return self.text != self.saved

    @property
    def folder(self) -> Path:
        return self.path.parent if self.path else Path.cwd()

    def get(self, key: str) -> Any:
        found: Any = self._values
        for part in filter(None, key.split(".")):
            found = found.get(part) if isinstance(found, dict) else None
        return found

    def set(self, key: str, value: object) -> None:
        """None takes the key out."""
        name, _, leaf = key.rpartition(".")
        if value is None and self.get(key) is None:
            return
        table: Any = self._document.setdefault(name, tomlkit.table()) if name else self._document
        if value is None:
            del table[leaf]
        else:
            table[leaf] = value
        self._read_document()

    def shown(self, entry: Entry) -> str:
        value = self.get(entry.key)
        if entry.accepts and isinstance(value, dict | list):
            holder = tomlkit.array()
            holder.append(value)
            return holder.as_string()[1:-1]
        return as_text(value)

    def type(self, entry: Entry, text: str) -> None:
        self.set(entry.key, value_of(entry, text.strip()) if text.strip() else None)

    def problems(self, check: Callable[[str], object]) -> dict[str, str]:
        """What `check` finds wrong with the text, by key."""
        try:
            check(self.text)
        except SettingsError as error:
            # A driver's error is reported for its whole table, but its text names the key.
            return {
                own[0] if (own := _OWN_KEY.match(why)) else key: why
                for key, why in error.problems.items()
            }
        except InputError as error:
            return {"": str(error)}
        return {}

    @property
    def model(self) -> str:
        """An experiment's model of the fades, named or not."""
        usual = "gamma-gamma" if self.get("channel.trace") is None else "recording"
        return str(self.get("channel.model") or usual).lower()

    def implied(self) -> dict[str, str]:
        """What an experiment's empty fields stand for, where other keys displace the default."""
        found = {"channel.model": self.model}
        if self.model != "gamma-gamma" and "xi" in (keys := MODEL_KEYS.get(self.model, ())):
            found |= {f"channel.{key}": "none" if key == "xi" else "required" for key in keys}
        if self.get("power.method") is None:
            with suppress(InputError):
                found["power.method"] = as_text(parse_experiment(self.text).tables.methods)
        if levels := self.get("power.levels"):
            count = len(levels) if isinstance(levels, list) else 1
            found["harq.rounds"] = f"{count}, from the levels"
        if link := self.get("link"):
            with suppress(InputError):
                alone = parse_experiment(tomlkit.dumps({"link": link}))
                for key, value in alone.tables.link.derived().items():
                    number = "" if alone.listed else f"{value:.4g}, "
                    found[f"channel.{key}"] = f"{number}from the link"
        if self.get("link.altitude"):
            found |= _ON_A_SLANT_PATH
        if self.get("power.target_outage"):
            found["power.average"] = "the least for the target"
        return found

    def drop_method(self, unwanted: str, instead: str | None = None) -> None:
        methods = self.get("power.method") or []
        methods = methods if isinstance(methods, list) else [methods]
        if unwanted in methods:
            self.set("power.method", [each for each in methods if each != unwanted] or instead)

    def use_channel(self, values: Mapping[str, object]) -> None:
        """Put these keys of [channel] in place of every other description of the fades."""
        # With a coherence time, a recording would not be replayed in its own order.
        kept = {"snr_db"} if "trace" in values else {"snr_db", "coherence_time"}
        for key in (self.get("channel") or {}).keys() - kept:
            self.set(f"channel.{key}", None)
        link = (self.get("link") or {}).keys()
        keeps_snr = "noise" in link and "altitude" not in link
        for key in link & _LINK_FADES if keeps_snr else link:
            self.set(f"link.{key}", None)
        for key, value in values.items():
            self.set(f"channel.{key}", value)
        if "trace" not in values:
            self.set("power.holdout", None)
        with suppress(InputError):
            if parse_experiment(tomlkit.dumps({"channel": values})).tables.channel.needs_exact({}):
                self.drop_method("sca", "exact")  # It has no asymptote to optimise.

    def save(self, path: Path) -> None:
        path = path.absolute()
        trace = self.get("channel.trace")
        if isinstance(trace, str) and path.parent != self.folder:
            self.set("channel.trace", str(self.folder / trace))
        if path.is_file() and path.stat().st_nlink > 1:
            _overwrite(path, self.text.encode())
        else:
            with replacing(path, overwrite=True) as draft:
                draft.write_bytes(self.text.encode())
        self.path, self.saved = path, self.text


def _overwrite(path: Path, data: bytes) -> None:
    """In place, since a new file would part from the old one's other hard links."""
    check_output(path, overwrite=True)
    try:
        with path.open("rb+") as file:
            file.write(data)
            file.truncate()
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror or error}.") from None


_MODEL_KEYS = {f"channel.{key}" for keys in MODEL_KEYS.values() for key in keys}
_SHAPES = _MODEL_KEYS - {f"channel.{key}" for key in MODEL_KEYS["recording"]}
_CODE_KEYS = {"run.keep_captures", "run.timing", *(f"code.{key}" for key in CodeTable.file_keys())}


def _keys_of(model: str) -> set[str]:
    return {f"channel.{key}" for key in MODEL_KEYS.get(model, ())}


def is_coded(draft: Draft) -> bool:
    """Whether the receiver can take frames, as a plug-in's may."""
    return str(draft.get("harq.receiver") or "information").lower() != "information"


def inapplicable_keys(draft: Draft) -> set[str]:
    """Those that need no field. One that is set keeps its field, so that it can be cleared."""
    unused = (_SHAPES - _keys_of(draft.model)) | (set() if is_coded(draft) else _CODE_KEYS)
    unused |= unused_reading_keys(draft, "channel.trace")
    return {key for key in unused if draft.get(key) is None}


def unused_reading_keys(draft: Draft, file_key: str) -> set[str]:
    """The empty options beside `file_key` that its kind of file does not have."""
    name = str(draft.get(file_key) or "")
    if not os.path.isfile(draft.folder / name):  # noqa: PTH113 - it never raises
        return set()
    from ...calibration.tables.files import unused_options  # The readers are slow to load.

    table = "".join(file_key.rpartition(".")[:2])
    keys = (table + option for option in unused_options(draft.folder / name))
    return {key for key in keys if draft.get(key) is None}


def drop_stale_keys(draft: Draft, edited: str) -> bool:
    """After a change of model or receiver, remove the old one's keys. False after other edits."""
    if edited == "channel.model":
        # Two models may share the name of a shape, but not its meaning.
        kept = _keys_of(draft.get(edited) or "gamma-gamma") - (_SHAPES - {"channel.xi"})
        stale = (_MODEL_KEYS - kept) | (set() if "channel.trace" in kept else {"power.holdout"})
    elif edited == "harq.receiver" and not is_coded(draft):
        stale = {"code", *_CODE_KEYS}
        draft.drop_method("coded")
    else:
        return False
    for key in stale:
        draft.set(key, None)
    return True


def changes_made(before: Draft, after: Draft, asked: Callable[[str], bool]) -> str:
    """Sentences on what differs between two experiments, but for the keys that were `asked` for."""

    def values(draft: Draft) -> dict[str, str]:
        tables = (each for each in draft.get("").items() if isinstance(each[1], dict))
        found = {f"{name}.{key}": as_text(v) for name, table in tables for key, v in table.items()}
        return {"power.method": draft.implied().get("power.method", "")} | found

    old, new = values(before), values(after)
    titles = {key: f"“{title_of(key.partition('.')[2])}”" for key in old | new if not asked(key)}
    said = [
        f"{title} is now {new[key]}{f', in place of {old[key]}' if key in old else ''}."
        for key, title in titles.items()
        if old.get(key) != "" and new.get(key) and new[key] != old.get(key)
    ]
    if cleared := [f"{title} ({old[key]})" for key, title in titles.items() if key not in new]:
        said.append(f"Cleared: {', '.join(cleared)}.")
    return " ".join(said)


def excess_budget(draft: Draft) -> tuple[str, list[str]] | None:
    """A question, and the budgets that may be meant, if no packet could spend half of this one."""
    try:
        tables = parse_experiment(draft.text).tables
    except InputError:
        return None
    power, rounds = tables.power, max(tables.rounds)
    if power.average_w <= 2 * (most_w := rounds * power.peak_w):
        return None
    budget, peak, most = (units.show(w, "W") for w in (power.average_w, power.peak_w, most_w))
    question = f"did you mean {budget}? {rounds} rounds at the peak of {peak} spend only {most}"
    in_milliwatts = [power.average_w / 1e3] if most_w / 1e3 < power.average_w / 1e3 < most_w else []
    return question, [units.show(each, "W") for each in (*in_milliwatts, most_w)]
