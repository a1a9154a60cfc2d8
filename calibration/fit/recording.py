"""From a trace to the channel that it records."""

import numpy as np

from ...core.channel.correlation import correlation_length
from ...core.channel.recording import Recording, recording_in_order
from ...core.checks import Floats
from ...errors import InputError
from ..tables.trace import Trace

MIN_SAMPLES = 100


def recording_of(trace: Trace) -> Recording:
    """The trace as a channel."""
    return recording_in_order(trace.values, effective_samples(trace.values), trace.interval_s)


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
