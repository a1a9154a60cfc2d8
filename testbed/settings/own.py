"""A user's own objects: given to `run` and `plan`, or offered by a package and named in a file.

A file holds only the name of an installed entry point, and never a module, a path or code.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from ...core.own import describe_error
from ...errors import InputError
from .toml import Check, choice

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

OWN = "own"
"""In place of a name: the object is not in any package, and must be given as an argument."""

KINDS = {
    "power.method": ("policy", "fsoharq.policies"),
    "harq.receiver": ("receiver", "fsoharq.receivers"),
    "code.codec": ("codec", "fsoharq.codecs"),
    "channel.model": ("channel", "fsoharq.channels"),
}
"""For each key that may name a plug-in: its argument of `run`, and its group of entry points."""


@dataclass(frozen=True)
class Own:
    """What was given as arguments. Each takes the place of what the experiment names."""

    policy: Any = None
    receiver: Any = None
    codec: Any = None
    channel: Any = None

    def updated(self, **given: object) -> "Own":
        return replace(self, **{kind: each for kind, each in given.items() if each is not None})

    def __post_init__(self) -> None:
        for key, (kind, _) in KINDS.items():
            if isinstance(name := getattr(self, kind), str):
                raise InputError(
                    f"{kind}= takes an object, not the name {name!r}. A name goes in the "
                    f"experiment, as {key}."
                )


def _entries(key: str) -> "dict[str, EntryPoint]":
    from importlib.metadata import entry_points  # slow to load

    return {entry.name.lower(): entry for entry in entry_points(group=KINDS[key][1])}


def offered(key: str) -> tuple[str, ...]:
    """The names that installed packages offer for a key such as "harq.receiver". Loads none."""
    return tuple(sorted(_entries(key))) if key in KINDS else ()


def plug_in(key: str, name: str) -> Any:
    """Load the plug-in of a name that `offered` gave."""
    if name == OWN:
        kind = KINDS[key][0]
        raise InputError(
            f'{key} = "own" stands for a {kind} of your own, which no file holds. Give it from '
            f"Python, as {kind}=, or name another."
        )
    entry = _entries(key)[name]
    try:
        return entry.load()
    except Exception as error:
        raise InputError(
            f"{key}: {name} ({entry.value}) cannot be loaded: {describe_error(error)}."
        ) from error


def built_in_or_offered(key: str, *built_in: str) -> Check:
    """As `choice`. A plug-in cannot take a built-in name."""

    def check(value: object) -> Any:
        if value == OWN:
            return OWN
        try:
            return choice(*built_in)(value)
        except ValueError:
            return choice(*dict.fromkeys((*built_in, *offered(key))))(value)

    return Check(check)
