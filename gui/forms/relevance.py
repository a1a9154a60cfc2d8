"""Which of an experiment's keys apply, given its model and its receiver."""

from ...testbed.settings.channel import MODEL_KEYS
from ...testbed.settings.code import CodeTable
from .drafts import Draft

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
    return {key for key in unused if draft.get(key) is None}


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
