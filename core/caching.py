"""Slow results kept on disk between commands. The folder can be deleted at any time."""

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from .. import __version__
from .output.files import drafting


def folder() -> Path:
    """FSOHARQ_CACHE, or the system's place for the user's caches."""
    return Path(os.environ.get("FSOHARQ_CACHE") or platformdirs.user_cache_dir("fsoharq", False))


def cached(name: str, source: Path, work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """The JSON values that `work` gives, or gave with the code that is now in the folder `source`.

    A file that is damaged, or cannot be written, only costs the time to do the work again.
    """
    path = folder() / f"{name}-{_fingerprint(source)}.json"
    with suppress(OSError, ValueError, LookupError, TypeError):
        kept = json.loads(path.read_bytes())
        if kept["check"] == _digest(path.name + json.dumps(kept["values"])):
            return dict(kept["values"])
    values = work()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with drafting(path) as draft:
            check = _digest(path.name + json.dumps(values))
            draft.write_text(json.dumps({"values": values, "check": check}))
    return values


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@cache
def _fingerprint(source: Path) -> str:
    texts = (path.read_text("utf-8") for path in sorted(source.rglob("*.py")))
    return _digest("".join([__version__, np.__version__, *texts]))
