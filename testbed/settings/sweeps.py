"""Lists in an experiment whose tables take one value: one experiment for each combination.

The SNR, the scheme and the like are lists in their own tables. Every other list, and any list that
`run.together` names, is taken apart here, before the tables are checked.
"""

import difflib
import itertools
import math
from collections.abc import Mapping
from typing import Any

from .channel import MODEL_KEYS
from .toml import BadKey

MAX_POINTS = 2000
OWN_LISTS = (
    "channel.snr_db",
    "harq.scheme",
    "harq.rounds",
    "harq.rate",
    "harq.round_interval",
    "power.method",
)
_ORDER = ("channel", "link", "harq", "power")  # from the slowest to change

Tables = dict[str, Any]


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


def combinations(data: Tables) -> list[tuple[list[str], Tables]]:
    """The file's tables for each combination, after the keys whose lists gave it a value."""
    lists = _lists(data)
    together = _together(data, lists)
    groups = {key: [key] for key in lists if may_be_listed(key) and key not in together}
    if together:
        groups = {"run.together": together} | groups
    sizes = {name: len(lists[keys[0]]) for name, keys in groups.items()}
    require_few_enough(math.prod(sizes.values()), sizes)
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
        return set(MODEL_KEYS.get(str(name).strip().lower(), ()))

    return set().union(*map(keys_of, lists.get("channel.model", ()))) - keys_of(model)


def require_few_enough(points: int, sizes: Mapping[str, int]) -> None:
    """`sizes` are the lengths of the lists, of which the longest gets the blame."""
    if points > MAX_POINTS:
        longest = max(sizes, key=lambda key: sizes[key])
        raise BadKey(longest, f"the lists make {points:,} points; the limit is {MAX_POINTS:,}")
