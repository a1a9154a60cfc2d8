"""A settings file while it is edited. Its comments and its order are kept."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit

from ...errors import InputError
from ...files import replacing
from ...testbed.settings.channel import MODEL_KEYS
from ...testbed.settings.experiment import parse_experiment
from ...testbed.settings.toml import SettingsError, parse_toml, read_settings
from .entries import Entry, as_text
from .typed import value_of

_OWN_KEY = re.compile(r"(?:laser|(?:range_)?attenuator|detector|generator)\.\w+")
_LINK_FADES = {"cn2", "wave", "jitter"}


class Draft:
    """`saved` is the text as it was last read or written."""

    def __init__(self, text: str = "", path: Path | None = None) -> None:
        parse_toml(text, str(path or "The text"))
        self._document = tomlkit.parse(text)
        self.path, self.saved = path, self.text

    @classmethod
    def load(cls, path: Path) -> "Draft":
        return cls(read_settings(path), path.absolute())

    @property
    def text(self) -> str:
        return self._document.as_string()

    @property
    def changed(self) -> bool:
        return self.text != self.saved

    @property
    def folder(self) -> Path:
        return self.path.parent if self.path else Path.cwd()

    def get(self, key: str) -> Any:
        found: Any = self._document.unwrap()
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
                table = parse_experiment(tomlkit.dumps({"link": link})).tables.link
                for key, value in table.derived().items():
                    found[f"channel.{key}"] = f"{value:.4g}, from the link"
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
        for key in link & _LINK_FADES if "noise" in link else link:  # Its SNR still applies.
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
        with replacing(path, overwrite=True) as draft:
            draft.write_bytes(self.text.encode())
        self.path, self.saved = path, self.text
