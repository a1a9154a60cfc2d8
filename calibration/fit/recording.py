"""From a trace to the channel that it records, and what in it would make that channel wrong."""

import math
from dataclasses import replace

import numpy as np

from ...core.channel.correlation import correlation_length
from ...core.channel.quality import noise_floor, shares_of
from ...core.channel.recording import Recording, TailedRecording, recording_in_order
from ...core.checks import Floats
from ...errors import InputError
from ..tables.trace import Trace
from .tail import with_tail

MIN_SAMPLES = 100
_LEAST_NEIGHBOUR_CORRELATION = 0.9  # between resampled values, for fades to keep their shape


def recording_of(trace: Trace) -> Recording:
    """The trace as a channel."""
    return recording_in_order(trace.values, effective_samples(trace.values), trace.interval_s)


def excerpt(
    trace: Trace, start_s: float | None, length_s: float | None, rate_hz: float | None
) -> Trace:
    """`length_s` of the trace from `start_s` on, at a lower rate. None leaves each as it is.

    Resampling keeps the sample nearest each new time. To average would make deep fades shallower.
    """
    if start_s is None and length_s is None and rate_hz is None:
        return trace
    if trace.interval_s is None:
        raise InputError(
            "The recording has no time axis, so it cannot be cut or resampled. Give --sample-rate."
        )
    whole_s, first = trace.values.size * trace.interval_s, round((start_s or 0) / trace.interval_s)
    if first >= trace.values.size:
        raise InputError(
            f"The recording lasts {whole_s:.6g} s, so it has no start at {start_s:g} s."
        )
    values = trace.values[first:][
        : None if length_s is None else round(length_s / trace.interval_s)
    ]
    notes = list(trace.notes)
    if length_s and values.size * trace.interval_s < 0.99 * length_s:
        notes.append(
            f"The recording ends at {whole_s:.6g} s, so it gives only "
            f"{values.size * trace.interval_s:.6g} s of the length of {length_s:g} s."
        )
    step = 1.0 if rate_hz is None else 1 / (rate_hz * trace.interval_s)
    if step < 0.999:
        raise InputError(
            f"The recording's rate is {1 / trace.interval_s:.6g} Hz, and resample can only lower "
            "it. To correct a wrong rate, give --sample-rate."
        )
    if step <= 1.001:
        return replace(trace, values=values, notes=tuple(notes))
    kept = values[np.rint(np.arange(int(values.size / step + 1e-6)) * step).astype(int)]
    if _neighbour_correlation(kept) < _LEAST_NEIGHBOUR_CORRELATION * _neighbour_correlation(values):
        notes.append(
            f"At {rate_hz:g} Hz the recording's fades change much from one sample to the next, so "
            "short ones are lost. A shorter length at a higher rate would keep them."
        )
    return Trace(kept, step * trace.interval_s, tuple(notes), trace.unit)


def _neighbour_correlation(values: Floats) -> float:
    if values.size < MIN_SAMPLES or not values.var():
        return 1.0
    return float(1 - np.mean(np.diff(values) ** 2) / (2 * values.var()))


def effective_samples(values: Floats) -> float:
    """What the samples are worth for fades in the deepest tenth. Refuses what is no recording.

    Deeper fades are briefer, and so less correlated: for them the figure errs on the safe side.
    """
    if values.size < MIN_SAMPLES:
        raise InputError(
            f"The recording has {values.size} sample(s). A channel needs at least {MIN_SAMPLES}, "
            "and many thousands to show its tail."
        )
    if np.ptp(values) <= 1e-9 * np.abs(values).max():
        raise InputError(
            f"Every sample of the recording is {values[0]:.6g}, so it shows no fading. Check "
            "--column, and the detector's range."
        )
    if values.mean() <= 0:
        raise InputError(
            f"The recording's mean is {values.mean():.4g}, where a received power is above zero. "
            "Give --dark for a known offset, --invert for a detector whose reading falls with "
            "light, or --unit dBm if the file holds dBm. An AC-coupled input loses the mean, "
            "which no option brings back."
        )
    if -values[values < 0].sum() > values.sum():
        raise InputError(
            "The recording swings about zero, as through a sound card or another AC-coupled "
            "input, so it does not show how deep the fades are. Record with DC coupling, or give "
            "--dark if this is a known offset."
        )
    level = np.quantile(values, 0.1)
    deep = values <= level if level < values.max() else values < level
    return max(1.0, values.size / correlation_length(deep))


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


def range_warnings(ordered: Floats, floor: float, mean: float) -> list[str]:
    """Whether the fades, given as sorted multiples of their `mean`, leave the detector's range."""
    n, warnings = ordered.size, []
    if dead := int(np.searchsorted(ordered, 0, side="right")):
        depth = f", below {10 * math.log10(floor):.1f} dB of the mean" if floor else ""
        warnings.append(
            f"{dead:,} of {n:,} samples are zero or negative: the deepest fades are lost in the "
            f"detector's noise or offset{depth}. The fit counts them, but not their depth. "
            "Check --dark."
        )
    for end, sequence in (("greatest", ordered[::-1]), ("least", ordered)):
        stuck = int(np.argmax(sequence != sequence[0]))
        # An ADC repeats its values too, but its last level holds fewer than the one before.
        beside = int(np.sum(ordered == sequence[stuck]))
        if stuck >= max(10, 3 * beside) and sequence[0] > 0:
            warnings.append(
                f"{stuck:,} of {n:,} samples sit at the {end} value, {sequence[0] * mean:.4g}: the "
                "detector's range ends there. The fit allows for that; the scintillation index "
                "and the mean do not."
            )
    return warnings
