"""How long a recording's fades last, and how the lost packets bunch together."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import typed
from ..channel.correlation import clopper_pearson, correlation_length, runs
from ..channel.recording import Recording, is_timed, time_series
from .parameters import checked_powers
from .replay import chunks
from .scenario import Scenario


@dataclass(frozen=True)
class Durations:
    """Unbroken stretches of time. The durations are 0 when there is none."""

    count: int
    per_second: float
    mean_s: float
    median_s: float
    longest_s: float


@dataclass(frozen=True)
class Bursts:
    """The fades and the losses along a recording.

    Attributes
    ----------
    level
        The fade z that the first transmitted round cannot pass.
    fades
        The stretches of time at or below `level`.
    losses
        The stretches of time in which every packet that starts is lost after all its rounds.
    packet_interval_s
        The seconds between the recording's samples, at each of which a new packet starts.
    mean_packets, most_packets
        The packets in a burst of loss.
    """

    level: float
    fades: Durations
    losses: Durations
    packet_interval_s: float
    mean_packets: float
    most_packets: int


@typed
def bursts(scenario: Scenario, powers_w: ArrayLike) -> Bursts | None:
    """Find the fades and losses along the scenario's recording, in its own order.

    With a code, a packet counts as lost where it more likely is than not.

    Parameters
    ----------
    scenario
        The link.
    powers_w
        One power a round, in watts.

    Returns
    -------
    Bursts or None
        None unless the channel is a recording with a sample rate, and no coherence time replaces
        it.
    """
    powers, channel = checked_powers(scenario, powers_w), scenario.channel
    receiver = scenario.receiver
    if not (is_timed(channel) and scenario.process.in_order) or receiver.most_replayed:
        return None
    level = float(receiver.deciding_fades(powers)[np.argmax(powers > 0)])
    lost = np.concatenate([receiver.failing(powers, z)[-1] > 0.5 for z in chunks(scenario)])
    fades, step_s = time_series(channel)
    losses = _durations(lost, step_s)
    return Bursts(
        level=level,
        fades=_durations(fades <= level, step_s),
        losses=losses,
        packet_interval_s=step_s,
        mean_packets=losses.mean_s / step_s,
        most_packets=round(losses.longest_s / step_s),
    )


def _durations(inside: NDArray[np.bool_], step_s: float) -> Durations:
    starts, ends = runs(inside)
    durations_s = (ends - starts) * step_s
    if not durations_s.size:
        return Durations(0, 0.0, 0.0, 0.0, 0.0)
    return Durations(
        count=durations_s.size,
        per_second=durations_s.size / (inside.size * step_s),
        mean_s=float(durations_s.mean()),
        median_s=float(np.median(durations_s)),
        longest_s=float(durations_s.max()),
    )


def independent_time_s(fades: Recording) -> float:
    """The time that is worth one independent sample of whether the light is under a level.

    It is longest for the median, since deeper fades and higher peaks are briefer.
    """
    z, interval_s = time_series(fades)
    at_median = correlation_length(z <= np.median(z))
    return interval_s * max(at_median, z.size / fades.effective_samples)


def relock_time_s(faint: NDArray[np.bool_], interval_s: float, loss: float) -> float | None:
    """The time lost after each `faint` stretch of a period that would bring its share to `loss`.

    None if there is no such stretch. A gap that is shorter than this time is lost whole.
    """
    if not faint.any() or faint.all():
        return None
    clear = ~np.roll(faint, -int(faint.argmax()))  # so that no gap runs over the period's end
    starts, ends = runs(clear)
    gaps = np.r_[0, np.sort(ends - starts)]
    lost = np.cumsum(gaps) + gaps * np.arange(gaps.size)[::-1]
    return interval_s * float(np.interp((loss - faint.mean()) * faint.size, lost, gaps))


def burst_loss_interval(sent: int, lost: int, independent: float) -> tuple[float, float]:
    """The 95% interval of a loss rate, counted over a time that holds so many `independent` fades.

    It is Clopper and Pearson's, on the effective number of frames: a frame's fate varies with the
    fade that it shares with its neighbours, and may vary again by itself.
    """
    frames = 1 / (1 / independent + 1 / sent)
    low, high = clopper_pearson(frames * (lost / sent), frames)
    # Over few fades the lower end falls to such as 1e-200, which says no more than 0 does.
    return float(low) if low * sent > 0.01 else 0.0, float(high)
