"""Fit a power law to the deepest fades of a recording."""

import numpy as np

from ...core.channel.correlation import correlation_length
from ...core.channel.quality import Shares, noise_floor, shares_of
from ...core.channel.recording import PowerTail, Recording, TailedRecording
from ...errors import InputError
from ..tables.trace import Trace
from .likelihood import Floats
from .recording import recording_of
from .tail import tail_of

# A tail that flattens with depth, as real ones do, is judged too steep from higher up.
_TAIL_FADES = 15
_MOST_SHARE = 0.2
_LEAST_SAMPLES = 5


def tailed_recording_of(trace: Trace) -> TailedRecording:
    """The trace as a channel, with a power law in place of its deepest fades."""
    recording = recording_of(trace)
    values = trace.values / trace.values.mean()
    floor = noise_floor(np.sort(values[values < 0]))
    found = with_tail(recording, values, floor, shares_of(values, recording.samples, floor))
    if found is None:
        raise InputError(
            "No power law fits the recording's deepest fades, as happens with dropouts, noise or "
            'too few levels. Use model = "recording".'
        )
    return found


def with_tail(
    recording: Recording, values: Floats, floor: float, shares: Shares
) -> TailedRecording | None:
    """Join a power law on at the deepest level with enough fades below it.

    The join moves deeper until the law agrees with every level below. None means that it never
    does, or that dropouts leave its depth unknown. `values` have a mean of 1.
    """
    usable = np.flatnonzero(shares.measured <= _MOST_SHARE)
    enough = usable[shares.fades[usable] >= _TAIL_FADES]
    for at in usable[: enough[0] + 1 if enough.size else None][::-1]:
        law = _power_law(values, floor, shares.level[at], shares.fades[at])
        if law is not None:
            tailed = TailedRecording(recording, law)
            if not tail_of(shares, tailed).misses.any():
                return tailed
    return None


def _power_law(values: Floats, floor: float, level: float, fades: float) -> PowerTail | None:
    """Hill's estimate: under a power law, ln(level/z) is exponential with the exponent as its rate.

    A sample in the noise counts only as deeper than the floor.
    """
    below = np.flatnonzero(values < level)
    deep = values[below]
    seen = deep > floor
    if seen.sum() < max(_LEAST_SAMPLES, deep.size / 2):
        return None
    if floor == 0 and not seen.all():  # dark with no noise to blame: no power would get through
        return None
    depths = np.log(level / np.maximum(deep, floor))
    exponent = seen.sum() / depths.sum()
    score = np.zeros(values.size)
    score[below] = seen - exponent * depths
    variance = float(score.var()) * correlation_length(score) * values.size
    # Few fades, none of them very deep, make the variance look smaller than it is.
    worth = min(seen.sum() ** 2 / max(variance, 1e-300), fades * seen.mean())
    return PowerTail(level, exponent, fades, worth)
