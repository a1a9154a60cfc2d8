"""A playback campaign's points: each channel's fades, placed to give each mean received power."""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...calibration import Calibration
from ...core import Fading, Recording
from ...core.channel import catalogue
from ...core.channel.model import Model
from ...core.channel.recording import is_timed, time_series
from ...core.checks import Floats
from ...core.outage.bursts import independent_time_s
from ...core.outage.process import smooth_interval_s, usual_quasi_frequency_hz
from ...errors import InputError, Refused
from ..settings import units
from ..settings.bench import Bench
from ..settings.channel import ChannelTable
from ..settings.experiment import Experiment
from ..settings.experiment_tables import MAX_POINTS, PlaybackTable
from .playback import (
    MODEL_SAMPLES,
    USUAL_COHERENCE_S,
    Playback,
    coherence_notes,
    playback,
    power_vector,
)
from .points import channel_of

_STEP_DB, _DEEPEST_DB = 0.01, -100.0  # to which fades are rounded, both to store and to play
_FEWEST_SAMPLES = 100
_END_MARGIN_DB = 0.5  # between a mean power and the ends of the attenuator's range
_SHIFT_MATTERS_DB = 0.5
_FAST_FADES_S = 0.004  # an independent fade's time: a pole at 1 kHz visibly smooths briefer ones


@dataclass(frozen=True)
class PlayedChannel:
    """`settings` are flat and in SI, and `independent_s` is worth one independent fade."""

    description: str
    settings: dict[str, Any]
    swept: tuple[str, ...]  # the names of the settings that the experiment lists
    interval_s: float
    samples: int
    independent_s: float

    @property
    def period_s(self) -> float:
        return self.samples * self.interval_s


class Stretch(NamedTuple):
    """What a stretch of a playback holds: its mean power, and shares of its time."""

    mean_w: float
    below_sensitivity: float | None
    above_range: float
    below_range: float


@dataclass(frozen=True)
class PlaybackPlan:
    """One point. A fade z gives the modem z·`unit_w`, held between `floor_w` and `top_w`."""

    channel: int
    received_w: float
    duration_s: float
    sensitivity_w: float | None
    launch_w: float
    range_attenuator_db: float
    unit_w: float
    floor_w: float
    top_w: float
    expected: Stretch

    def powers_w(self, fades: Floats) -> Floats:
        return np.asarray(np.clip(self.unit_w * fades, self.floor_w, self.top_w))


@dataclass(frozen=True)
class CampaignPlan:
    """`counter` names the kind of counter, if there is one, and `iperf3` is a server's address."""

    channels: tuple[PlayedChannel, ...]
    points: tuple[PlaybackPlan, ...]
    counter: str | None = None
    iperf3: str | None = None


def pack(fades: Floats) -> bytes:
    """Under a byte a sample: the steps from each level in dB to the next, compressed."""
    levels = np.round(10 * np.log10(np.maximum(fades, 10 ** (_DEEPEST_DB / 10))) / _STEP_DB)
    return zlib.compress(np.diff(levels, prepend=0).astype("<i2").tobytes(), 1)


def unpack(packed: bytes) -> Floats:
    try:
        steps = np.frombuffer(zlib.decompress(packed), "<i2")
    except zlib.error as error:
        raise ValueError(f"its fades cannot be read ({error})") from None
    return np.asarray(10 ** (np.cumsum(steps) * (_STEP_DB / 10)))


class FadeWindow:
    """The fades that `seconds` of a repeating playback hold, from `offset_s` after its start."""

    def __init__(self, fades: Floats, interval_s: float, offset_s: float, seconds: float) -> None:
        periods, rest = divmod(max(round(seconds / interval_s), 1), fades.size)
        repeats = np.full(fades.size, float(periods))
        repeats[(round(offset_s / interval_s) + np.arange(rest)) % fades.size] += 1
        order = np.argsort(fades)
        self._sorted, shares = fades[order], repeats[order] / repeats.sum()
        self._shares = np.r_[0, np.cumsum(shares)]
        self._sums = np.r_[0, np.cumsum(shares * self._sorted)]

    @property
    def mean(self) -> float:
        return float(self._sums[-1])

    def played(
        self, unit_w: float, floor_w: float, top_w: float, sensitivity_w: float | None = None
    ) -> Stretch:
        low, high = self._sorted.searchsorted([floor_w / unit_w, top_w / unit_w])
        below, above = float(self._shares[low]), float(self._shares[-1] - self._shares[high])
        within_w = unit_w * float(self._sums[high] - self._sums[low])
        faint = None
        if sensitivity_w is not None:
            faint = min(float(self._shares[self._sorted.searchsorted(sensitivity_w / unit_w)]), 1.0)
            if not floor_w < sensitivity_w <= top_w:
                faint = float(sensitivity_w > top_w)
        return Stretch(below * floor_w + within_w + above * top_w, faint, above, below)


def _period(table: ChannelTable, channel: Fading, duration_s: float, seed: int) -> Recording:
    """Fades whose period divides the duration, so that a count meets them all whenever it starts.

    Only a recording that is shorter than the duration keeps its own length.
    """
    if is_timed(channel):
        _, interval_s = time_series(channel)
    else:
        coherence_s = table.coherence_s or USUAL_COHERENCE_S
        quasi_hz = table.quasi_hz or usual_quasi_frequency_hz(channel, coherence_s)
        interval_s = smooth_interval_s(quasi_hz)
    if (samples := round(duration_s / interval_s)) < _FEWEST_SAMPLES:
        least = units.show(_FEWEST_SAMPLES * interval_s, "s", 3)
        raise InputError(f"playback.duration: these fades are so slow that it needs {least}.")
    if not is_timed(channel):
        return power_vector(table, channel, seed, round(samples / -(-samples // MODEL_SAMPLES)))
    recorded, _ = time_series(channel)
    share = min(samples / recorded.size, 1.0)
    return Recording.in_time(recorded[:samples], interval_s, share * channel.effective_samples)


def _placed(
    received_w: float,
    table: PlaybackTable,
    window: FadeWindow,
    top_over_mean: float,
    calibration: Calibration,
    launch_span_w: tuple[float, float],
) -> PlaybackPlan:
    """The source, and then any range attenuator, put the top of the range where it is wanted.

    The fades are then scaled within that range until their mean, as clipped, is `received_w`.
    """
    assert calibration.attenuator is not None
    second_db = calibration.range_attenuator.range_db if calibration.range_attenuator else 0.0
    through, (least_w, most_w) = 10 ** (-calibration.path_loss_db / 10), launch_span_w
    wanted_w = received_w * top_over_mean / through
    launch_w = min(max(wanted_w, least_w), most_w)
    range_db = min(max(10 * math.log10(launch_w / wanted_w), 0.0), second_db)
    top_w = launch_w * through * 10 ** (-range_db / 10)
    floor_w = top_w * 10 ** (-calibration.attenuator.range_db / 10)

    def excess(log_unit: float) -> float:
        return window.played(received_w * 10**log_unit, floor_w, top_w).mean_w / received_w - 1

    margin = 10 ** (_END_MARGIN_DB / 10)
    if not (floor_w * margin < received_w < top_w / margin and excess(-6) < 0 < excess(6)):
        faintest_w = least_w * through * 10 ** (-(second_db + calibration.attenuator.range_db) / 10)
        cure = "a fixed attenuator" if received_w < top_w / margin else "more light or less loss"
        raise Refused(
            f"playback.received: a mean of {units.show_dbm(received_w)} is out of reach. This "
            f"bench gives the modem {units.show_dbm(faintest_w)} to "
            f"{units.show_dbm(most_w * through)}, and fades need room on both sides of their "
            f"mean. Choose another power, or give the path {cure}."
        )
    unit_w = received_w * 10 ** scipy.optimize.brentq(excess, -6, 6, xtol=1e-9)
    return PlaybackPlan(
        channel=0,
        received_w=received_w,
        duration_s=table.duration_s,
        sensitivity_w=table.sensitivity_w,
        launch_w=launch_w,
        range_attenuator_db=range_db,
        unit_w=unit_w,
        floor_w=floor_w,
        top_w=top_w,
        expected=window.played(unit_w, floor_w, top_w, table.sensitivity_w),
    )


def _channels(experiment: Experiment) -> list[tuple[Experiment, dict[str, Any]]]:
    """Each of the experiment's channels as an experiment of its own, with its listed settings."""
    found = {}
    for variant in experiment.variants():
        listed = tuple(key for key in variant.listed if key.startswith(("channel.", "link.")))
        values = replace(variant, listed=listed).listed_values()
        values.pop("snr_db", None)  # Like the lists of [harq] and [power], it changes no fade.
        plain = {name: "inf" if value == math.inf else value for name, value in values.items()}
        found[tuple(plain.items())] = variant, plain
    return list(found.values())


def _settings(table: ChannelTable, channel: Fading) -> dict[str, Any]:
    settings: dict[str, Any] = {"model": catalogue.name_of(channel)}
    if isinstance(channel, Model):
        shapes = catalogue.parameters_of(channel)
        settings |= {name: value for name, value in shapes.items() if math.isfinite(value)}
    if table.trace:
        settings["trace"] = table.trace
    if not is_timed(channel):
        settings["coherence_s"] = table.coherence_s or USUAL_COHERENCE_S
    return settings


class PlannedCampaign(NamedTuple):
    """The plan, each channel's packed fades, and what the operator should be told."""

    plan: CampaignPlan
    fades: list[bytes]
    notes: list[str]
    warnings: list[str]


def plan_campaign(
    experiment: Experiment,
    bench: Bench,
    calibration: Calibration,
    launch_span_w: tuple[float, float],
    seed: int,
    offset_s: float,
    heartbeat: Callable[[], None],
) -> PlannedCampaign:
    """Every channel at every power. Each count begins `offset_s` after its fades do."""
    table, variants = experiment.tables.playback, _channels(experiment)
    powers_w = table.received_w or ()
    bench.fader.playback_curve(calibration)  # It refuses an attenuator that cannot play.
    if (count := len(variants) * len(powers_w)) > MAX_POINTS:
        raise InputError(f"The lists make {count:,} points; the limit is {MAX_POINTS:,}.")
    channels, points, packed, notes, shifts_db = [], [], [], [], []
    for number, (variant, listed) in enumerate(variants):
        heartbeat()
        channel, said = channel_of(variant)
        period = _period(variant.tables.channel, channel, table.duration_s, seed)
        in_order, interval_s = time_series(period)
        packed.append(pack(in_order))
        fades = unpack(packed[-1])
        channels.append(
            PlayedChannel(
                description=catalogue.describe(channel),
                settings=_settings(variant.tables.channel, channel) | listed,
                swept=tuple(listed),
                interval_s=interval_s,
                samples=fades.size,
                independent_s=independent_time_s(period),
            )
        )
        notes += [*said, *coherence_notes(variant.tables.channel, channel)]
        if is_timed(channel) and fades.size < channel.samples.size:
            first = units.show(channels[-1].period_s, "s")
            notes.append(f"Each point plays the recording's first {first}.")
        usual = playback(period, bench, calibration)
        top = 10 ** ((usual.headroom_db - usual.range_attenuator_db) / 10)
        top_over_mean = top / float(usual.played.mean())
        window = FadeWindow(fades, interval_s, offset_s, table.duration_s)
        for received_w in powers_w:
            point = _placed(received_w, table, window, top_over_mean, calibration, launch_span_w)
            points.append(replace(point, channel=number))
            shifts_db.append(10 * math.log10(point.unit_w * window.mean / received_w))
    plan = CampaignPlan(tuple(channels), tuple(points))
    warnings = [*_warnings(points, shifts_db), *_speed_warnings(channels)]
    return PlannedCampaign(plan, packed, [*dict.fromkeys(notes)], warnings)


def _powers_text(points: Sequence[PlaybackPlan]) -> str:
    powers = [units.show_dbm(each) for each in sorted({point.received_w for point in points})]
    return " and ".join(powers) if len(powers) < 3 else f"{len(powers)} powers, {powers[0]} and up"


def _warnings(points: Sequence[PlaybackPlan], shifts_db: Sequence[float]) -> Iterator[str]:
    pairs = zip(points, shifts_db, strict=True)
    if shifted := [point for point, shift_db in pairs if abs(shift_db) > _SHIFT_MATTERS_DB]:
        yield (
            f"At {_powers_text(shifted)}, the attenuator's range clips so much that the fades "
            f"were moved by up to {max(map(abs, shifts_db)):.1f} dB to keep their mean. Those "
            "points are of the clipped fades, and not of the channel."
        )
    shallow = [
        point
        for point in points
        if point.expected.below_range and point.floor_w >= (point.sensitivity_w or math.inf)
    ]
    if shallow:
        yield (
            f"At {_powers_text(shallow)}, the attenuator's range ends above the sensitivity, so "
            "the fades that would lose frames are not played."
        )
    if faint := [point for point in points if point.top_w < (point.sensitivity_w or 0.0)]:
        yield (
            f"At {_powers_text(faint)}, the light never reaches playback.sensitivity, "
            f"{units.show_dbm(faint[0].sensitivity_w or 0.0)}, so every frame should be lost."
        )


def _speed_warnings(channels: Sequence[PlayedChannel]) -> Iterator[str]:
    if (briefest_s := min(channel.independent_s for channel in channels)) < _FAST_FADES_S:
        yield (
            f"The fades change within {units.show(briefest_s / 2, 's', 2)}. A 1 kHz attenuator "
            "such as a V1550A smooths them, which theory leaves out and a power meter cannot see."
        )


def playback_of(
    point: PlaybackPlan, fades: Floats, interval_s: float, bench: Bench, calibration: Calibration
) -> Playback:
    """The voltages that play a point."""
    top_db = 10 * math.log10(point.top_w / point.unit_w)
    placed = playback(Recording.in_time(fades, interval_s, 1.0), bench, calibration, top_db)
    second_db = point.range_attenuator_db
    return replace(placed, headroom_db=top_db + second_db, range_attenuator_db=second_db)
