"""A checked experiment, with a variant for each combination of its lists.

The SNR, the scheme and the like are lists in their own tables. Every other list, and any list that
`run.together` names, is taken apart here, before the tables are checked.
"""

import difflib
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from ...errors import InputError, typed
from .channel import MODEL_KEYS
from .experiment_tables import MAX_POINTS, OWN_LISTS, ExperimentTables
from .own import Own
from .toml import BadKey, SettingsError, parse_toml, plain_name, read_settings, validate

_ORDER = ("channel", "link", "harq", "power")  # from the slowest to change

Tables = dict[str, Any]


def _field_of(dotted: str) -> tuple[str, str]:
    """A key's table, and its name in SI."""
    table, _, key = dotted.partition(".")
    fields = type(ExperimentTables.model_fields[table].default).model_fields
    return table, next(name for name, each in fields.items() if (each.alias or name) == key)


def column_name(table: str, name: str) -> str:
    """What a flat row of settings calls a field. Some would otherwise collide with others."""
    if table in ("link", "code"):
        return f"{table}_{name}"
    renamed = {"packets": "most_packets", "unit": "trace_unit", "start_s": "trace_start_s"}
    return renamed.get(name, name)


def column_of(dotted: str) -> str:
    """The `column_name` of a key such as "channel.coherence_time"."""
    return column_name(*_field_of(dotted))


@dataclass(frozen=True)
class Experiment:
    """A checked experiment, with its text. A trace's path is relative to `folder`.

    Where a key that takes one value is a list, `tables` holds the first, and `variants` gives all.
    """

    text: str
    folder: Path
    tables: ExperimentTables
    own: Own = field(default_factory=Own)
    listed: tuple[str, ...] = ()  # the dotted keys whose values in `tables` are from such lists
    others: tuple[tuple[ExperimentTables, tuple[str, ...]], ...] = field(default=(), repr=False)

    def variants(self) -> "list[Experiment]":
        """One experiment for each combination of those lists."""
        each = ((self.tables, self.listed), *self.others)
        return [replace(self, tables=tables, listed=listed, others=()) for tables, listed in each]

    def listed_values(self) -> dict[str, Any]:
        """This variant's values of the `listed` keys, in SI, by their `column_name`."""
        found = {}
        for dotted in self.listed:
            table, name = _field_of(dotted)
            value = getattr(getattr(self.tables, table), name)
            found[column_name(table, name)] = value[0] if isinstance(value, tuple) else value
        return found

    def using(self, **own: object) -> "Experiment":
        """With a user's `policy`, `receiver`, `codec` or `channel` in place of what it names."""
        return replace(self, own=self.own.updated(**own))


ExperimentSource = Experiment | Mapping[str, Any] | str | PathLike[str] | None


@typed
def parse_experiment(text: str, folder: Path = Path(), source: str = "experiment") -> Experiment:
    """Check the text of an experiment file.

    Parameters
    ----------
    text
        TOML.
    folder
        What a recording's path is relative to.
    source
        What errors call the text.

    Returns
    -------
    Experiment
        For `plan` and `run`.

    Raises
    ------
    InputError
        Naming the key.

    Examples
    --------
    >>> from fsoharq.testbed import parse_experiment
    >>> parse_experiment('power.peak = "300 mW"').tables.power.peak_w
    0.3
    """
    variants: dict[ExperimentTables, tuple[str, ...]] = {}
    try:
        found = _combinations(parse_toml(text, source))
        for listed, data in found:
            tables = _with_link_coherence(validate(ExperimentTables, data, source))
            sizes = tables.list_sizes()
            _require_few_enough(len(found) * math.prod(sizes.values()), sizes)
            variants.setdefault(tables, tuple(listed))
    except BadKey as error:
        raise SettingsError(source, {error.key: str(error)}) from None
    (tables, keys), *others = variants.items()
    return Experiment(text, folder, tables, listed=keys, others=tuple(others))


def _with_link_coherence(tables: ExperimentTables) -> ExperimentTables:
    """A slant path's fades have its coherence time, unless the file gives another."""
    if tables.channel.coherence_s or (slant := tables.link.downlink) is None:
        return tables
    channel = tables.channel.model_copy(update={"coherence_s": slant.coherence_time_s})
    return tables.model_copy(update={"channel": channel})


@typed
def load_experiment(source: ExperimentSource = None) -> Experiment:
    """Read and check an experiment.

    Parameters
    ----------
    source
        A file's path, or a dict of the file's tables, such as `{"power": {"peak": "350 mW"}}`.
        With none, the paper's scenario.

    Returns
    -------
    Experiment
        Raises `InputError`, naming the key.
    """
    if isinstance(source, Experiment):
        return source
    if source is None:
        return parse_experiment("")
    if isinstance(source, Mapping):
        return parse_experiment(tomlkit.dumps(_plain(source, "")))
    if not isinstance(source, str | PathLike):
        raise InputError(f"An experiment is a file's path or a dict of tables, not {source!r}.")
    path = Path(source)
    if not (text := read_settings(path)).strip():
        raise InputError(f"{path} is empty. Was it saved? For the paper's scenario, give no file.")
    return parse_experiment(text, path.parent, str(path))


def _plain(value: object, key: str) -> Any:
    """As TOML can hold it, since a run keeps its experiment as text."""
    if isinstance(value, Mapping):
        items = ((str(name), each) for name, each in value.items() if each is not None)
        return {name: _plain(each, f"{key}.{name}".lstrip(".")) for name, each in items}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(each, key) for each in value]
    if isinstance(value, str | int | float | PathLike):
        return fspath(value) if isinstance(value, PathLike) else value
    raise InputError(
        f"experiment: {key}: expected text, a number or a list of them, not {value!r}. An object "
        "of your own goes in policy=, receiver=, codec= or channel=."
    )


def may_be_listed(key: str) -> bool:
    """Whether this dotted key takes a list, although its table holds one value."""
    anywhere = key.startswith(("channel.", "link.")) and key not in OWN_LISTS
    return anywhere or key in ("harq.ack_loss", "power.target_outage")


def _lists(data: Tables) -> dict[str, list[Any]]:
    return {
        f"{name}.{key}": value
        for name in _ORDER
        if isinstance(data.get(name), dict)
        for key, value in data[name].items()
        if isinstance(value, list)
    }


def _is_given(data: Tables, dotted: str) -> bool:
    name, _, key = dotted.partition(".")
    return isinstance(data.get(name), dict) and key in data[name]


def _together(data: Tables, lists: Mapping[str, list[Any]]) -> list[str]:
    """The keys of `run.together`. If it is not a list of names, its table's check says so."""
    keys = data["run"].get("together") if isinstance(data.get("run"), dict) else None
    if not (isinstance(keys, list) and keys and all(isinstance(key, str) for key in keys)):
        return []
    sweeps = [key for key in lists if may_be_listed(key) or key in OWN_LISTS]
    for key in keys:
        if key not in lists and _is_given(data, key):
            raise BadKey("run.together", f"{key} is not a list")
        if key not in sweeps:
            close = difflib.get_close_matches(key, sweeps, 1, 0.5)
            hint = f"did you mean {close[0]}?" if close else f"it has {', '.join(sweeps) or 'none'}"
            raise BadKey("run.together", f"{key} is not one of this experiment's sweeps; {hint}")
    if len(set(keys)) < 2:
        raise BadKey("run.together", "expected two keys or more, whose lists change in step")
    if len({len(lists[key]) for key in keys}) > 1:
        counts = ", ".join(f"{key} has {len(lists[key])}" for key in keys)
        raise BadKey("run.together", f"the lists must be equally long, but {counts}")
    if "channel.snr_db" in keys and "measured" in lists["channel.snr_db"]:
        raise BadKey("channel.snr_db", 'expected numbers in run.together, and not "measured"')
    return keys


def _combinations(data: Tables) -> list[tuple[list[str], Tables]]:
    """The file's tables for each combination, after the keys whose lists gave it a value."""
    lists = _lists(data)
    together = _together(data, lists)
    groups = {key: [key] for key in lists if may_be_listed(key) and key not in together}
    if together:
        groups = {"run.together": together} | groups
    sizes = {name: len(lists[keys[0]]) for name, keys in groups.items()}
    _require_few_enough(math.prod(sizes.values()), sizes)
    choices = []
    for name, keys in groups.items():
        rows = list(zip(*(lists[key] for key in keys), strict=True))
        if not rows:
            raise BadKey(keys[0], "expected at least one value, not an empty list")
        if any(row in rows[:at] for at, row in enumerate(rows)):
            raise BadKey(name, "the list holds a value twice")
        if nested := [key for key in keys if any(isinstance(each, list) for each in lists[key])]:
            raise BadKey(nested[0], "expected a list of values, not a list of lists")
        choices.append([dict(zip(keys, row, strict=True)) for row in rows])

    found = []
    for choice in itertools.product(*choices):
        values = {key: value for part in choice for key, value in part.items()}
        tables = {name: dict(one) if isinstance(one, dict) else one for name, one in data.items()}
        for dotted, value in values.items():
            name, _, key = dotted.partition(".")
            tables[name][key] = value
        for key in _keys_of_other_models(values.get("channel.model"), lists):
            tables["channel"].pop(key, None)
            values.pop(f"channel.{key}", None)
        found.append((list(values), tables))
    return found


def _keys_of_other_models(model: object, lists: Mapping[str, list[Any]]) -> set[str]:
    """Where `model` is a list, each model takes its own keys of [channel]."""

    def keys_of(name: object) -> set[str]:
        return set(MODEL_KEYS.get(plain_name(name), ()))

    return set().union(*map(keys_of, lists.get("channel.model", ()))) - keys_of(model)


def _require_few_enough(points: int, sizes: Mapping[str, int]) -> None:
    """`sizes` are the lengths of the lists, of which the error names the longest."""
    if points > MAX_POINTS:
        longest = max(sizes, key=lambda key: sizes[key])
        raise BadKey(longest, f"the lists make {points:,} points; the limit is {MAX_POINTS:,}")
