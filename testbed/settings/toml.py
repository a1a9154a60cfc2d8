"""Reading TOML settings into checked models, with errors that name the key."""

import difflib
import math
import re
import tomllib
import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self, TypeVar, cast

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, model_validator

from ... import errors
from ...calibration.tables.text import read_text
from ...errors import InputError
from . import units

MAX_FILE_BYTES = 1_000_000
_MAX_KEY_PARTS = 16  # The parser's memory grows with the square of a key's parts.
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"(?m)(?:^|[\[{{,])(?:[ \t]*+{_KEY_PART}[ \t]*+\.){{{_MAX_KEY_PARTS}}}")
_PLAIN_NUMBER = re.compile(r"[+-]?[\d.]++([eE][+-]?\d+)?")
_MAX_QUOTED = 400
_WORDING = {  # for pydantic's own errors
    "missing": "missing, and it has no default",
    "string_type": "expected text in quotes, not {value!r}",
    "bool_type": "expected true or false, with no quotes, not {value!r}",
    "literal_error": "expected {expected}, not {value!r}",
}
M = TypeVar("M", bound=BaseModel)


class SettingsError(InputError):
    """`problems` maps each bad key, such as "power.peak", to what is wrong with it."""

    def __init__(self, source: str, problems: Mapping[str, str]) -> None:
        super().__init__(source, dict(problems))
        self.source, self.problems = source, dict(problems)

    def __str__(self) -> str:
        listed = "; ".join(f"{key}: {why}" if key else why for key, why in self.problems.items())
        return f"{self.source}: {listed}"


class BadKey(ValueError):
    """Raised by a model's own check, to name the key that is wrong."""

    def __init__(self, key: str, why: str) -> None:
        super().__init__(why)
        self.key = key


class Check(PlainValidator):
    """Takes a value as a file has it, and gives it in SI. It can annotate a field, or be called."""

    def __call__(self, value: object) -> Any:
        return cast(Callable[[object], Any], self.func)(value)


class Table(BaseModel):
    """A TOML table. A field's key is its name less the SI unit, unless it has an alias."""

    model_config = ConfigDict(frozen=True, extra="forbid", alias_generator=units.key_of)

    @classmethod
    def file_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    def given(self) -> set[str]:
        """The keys that the file set."""
        fields = type(self).model_fields
        return {fields[name].alias or name for name in self.model_fields_set if name in fields}

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict | cls):
            raise ValueError(f"expected a table of {', '.join(cls.file_keys())}")
        keys = cls.file_keys()
        for key, value in data.items() if isinstance(data, dict) else ():
            if isinstance(value, dict):
                cls._require_in_place(key, value)
            if key in keys:
                continue
            close = difflib.get_close_matches(key.lower(), keys, 1, 0.75)
            # Where extra keys go to a driver, only a misspelling of ours is refused here.
            if close or cls.model_config.get("extra") == "forbid":
                hint = f"did you mean {close[0]}?" if close else f"expected {', '.join(keys)}"
                raise BadKey(key, f"unknown key; {hint}")
        return data

    @classmethod
    def _require_in_place(cls, name: str, given: Mapping[str, Any]) -> None:
        """A line that is added at the end of a file lands in its last table."""
        defaults = {key: field.default for key, field in cls.model_fields.items()}
        tables = {
            key: each.file_keys() for key, each in defaults.items() if isinstance(each, Table)
        }
        for key in given if name in tables else ():
            homes = [table for table, keys in tables.items() if key in keys]
            if homes and name not in homes:
                raise BadKey(f"{name}.{key}", f"belongs in [{homes[0]}]")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.check()
        return self

    def check(self) -> None:
        """Raise `BadKey` where keys contradict each other."""


def _checked(rule: errors.Rule, value: object, written: object) -> Any:
    """`value` is what `written` stands for."""
    if rule.accepts(value):
        return value
    quoted = isinstance(written, str) and _PLAIN_NUMBER.fullmatch(written.strip())
    hint = "; write a plain number without quotes" if quoted and "number" in rule.expected else ""
    raise ValueError(f"expected {rule.expected}, not {written!r}{hint}")


def number(low: float, high: float) -> Check:
    return Check(lambda value: float(_checked(errors.number(low, high), value, value)))


def whole(low: int, high: int) -> Check:
    def check(value: object) -> Any:
        integer = int(value) if isinstance(value, float) and value.is_integer() else value
        return _checked(errors.whole(low, high), integer, value)  # 1e6 is a float in TOML.

    return Check(check)


def plain_name(typed: object) -> str:
    """The name that a typed choice stands for, in capitals or full-width letters too."""
    return unicodedata.normalize("NFKC", typed).strip().lower() if isinstance(typed, str) else ""


def choice(*names: str) -> Check:
    return Check(lambda value: _checked(errors.one_of(*names), plain_name(value), value))


def quantity(unit: str, low: float, high: float = math.inf) -> Check:
    def check(value: object) -> float:
        bare = unit == "dB" and errors.REAL.accepts(value)
        amount = units.parse(f"{value} dB" if bare else value, unit)
        if not low <= amount <= high:
            span = f"{units.show(low, unit)} to {units.show(high, unit)}"
            raise ValueError(f"expected {span}, not {value!r}")
        return amount

    return Check(check)


def one_or_many(check: Callable[[object], Any], *, distinct: bool = True) -> Check:
    def check_all(value: object) -> tuple[Any, ...]:
        values = tuple(map(check, value if isinstance(value, list | tuple) else [value]))
        if not values:
            raise ValueError("expected at least one value, not an empty list")
        if distinct and len(set(values)) < len(values):
            raise ValueError("the list holds a value twice")
        return values

    return Check(check_all)


def read_settings(path: Path) -> str:
    return read_text(path, MAX_FILE_BYTES)


def parse_toml(text: str, source: str) -> dict[str, Any]:
    if long_key := _LONG_KEY.search(text):
        line = text.count("\n", 0, long_key.end()) + 1
        raise InputError(f"{source}: the key on line {line} has over {_MAX_KEY_PARTS} parts.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{source}: its lists or tables are nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"{source} is not valid TOML: {error}. {_advice(text, error)}") from None


def _advice(text: str, error: ValueError) -> str:
    """What is likely to be wrong at the place where the parser stopped."""
    usual = (
        'Text, and any value with a unit, goes in straight quotes (peak = "350 mW"), and a Windows '
        "path in single ones."
    )
    if not (place := re.search(r"line (\d+), column (\d+)", str(error))):
        return usual
    line = text.split("\n")[int(place[1]) - 1]
    sign = line[int(place[2]) - 1 :][:1]
    if not sign.isascii() and unicodedata.category(sign) in ("Zs", "Cf"):
        return (
            f"There is an invisible {unicodedata.name(sign).lower()} there, as text copied from a "
            "web page or a PDF may have. Type that line again."
        )
    if line.startswith("```"):
        return "Delete the lines of ```, which were copied with the text."
    return f"The line is {_shortened(line.strip())!r}. {usual}"


def _shortened(text: str) -> str:
    """A file may hold a key or a value of any length."""
    return text if len(text) <= _MAX_QUOTED else f"{text[:_MAX_QUOTED]}…"


def validate(model: type[M], data: Mapping[str, Any], source: str) -> M:
    try:
        return model.model_validate(data)
    except ValidationError as invalid:
        problems = {}
        for error in invalid.errors():
            context = error.get("ctx", {})
            cause = context.get("error")
            path = [str(part) for part in error["loc"]]
            if isinstance(cause, BadKey):
                path.append(cause.key)
            if error["type"] in _WORDING:
                cause = _WORDING[error["type"]].format(value=error["input"], **context)
            problems[_shortened(".".join(path))] = _shortened(str(cause or error["msg"].lower()))
        raise SettingsError(source, problems) from None
