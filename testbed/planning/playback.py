"""Fitting a power vector onto the voltage-driven attenuator, whose generator plays it in time."""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from ...calibration import Calibration
from ...core import Fading, Recording
from ...core.channel.recording import is_timed, time_series
from ...core.checks import Floats
from ...core.outage.process import smooth_fades
from ...drivers.rig import Rig
from ...drivers.roles import Generator
from ...errors import Fix, InputError, Refused
from ..settings import units
from ..settings.bench import Bench
from ..settings.channel import ChannelTable

MODEL_SAMPLES = 1_000_000  # a 33500B's standard memory
USUAL_COHERENCE_S = 0.01
_MOST_CLIPPED_PEAKS = 0.01  # of the time, given up so that deeper fades fit


def power_vector(
    table: ChannelTable, channel: Fading, seed: int, samples: int = MODEL_SAMPLES
) -> Recording:
    """The channel's fades in time: a timed recording as it is, or else a smooth process."""
    if is_timed(channel):
        return channel
    if isinstance(channel, Recording) and not table.coherence_s:
        raise InputError(
            "The recording has no time axis, so it cannot be played. Give channel.sample_rate."
        )
    coherence_s = table.coherence_s or USUAL_COHERENCE_S
    return smooth_fades(channel, coherence_s, samples, seed, table.quasi_hz)


def coherence_notes(table: ChannelTable, channel: Fading) -> list[str]:
    """What to say where `power_vector` must choose the coherence time."""
    if is_timed(channel) or table.coherence_s:
        return []
    usual = units.show(USUAL_COHERENCE_S, "s")
    return [f"The experiment gives no channel.coherence_time, so {usual} is played."]


@dataclass(frozen=True, eq=False)
class Playback:
    """Fades, and the voltages that play them. `played` is `wanted` within the attenuator's range.

    `headroom_db` is the attenuation, beyond the least, at which z = 1. A range attenuator holds
    `range_attenuator_db` of it. The shares of time are those above and below the range.
    """

    wanted: Floats
    played: Floats
    volts: Floats
    interval_s: float
    headroom_db: float
    range_attenuator_db: float
    range_db: float
    clipped_high: float
    clipped_low: float
    recording: Recording | None = None  # that `wanted` comes from

    @property
    def span_db(self) -> float:
        """The earlier name of `range_db`."""
        return self.range_db

    @property
    def period_s(self) -> float:
        return self.wanted.size * self.interval_s

    @property
    def true_down_to(self) -> float:
        """The least outage whose fades are played unclipped, and that the recording supports."""
        return max(self.clipped_low, self.recording.supported_outage if self.recording else 0.0)

    def __str__(self) -> str:
        top_db = self.headroom_db - self.range_attenuator_db
        shares = {"peaks": self.clipped_high, "deep fades": self.clipped_low}
        clipped = [
            f"{name} {float(f'{100 * share:.2g}'):g}%" for name, share in shares.items() if share
        ]
        return (
            f"{units.show(self.period_s, 's')} of fades at {units.show(1 / self.interval_s, 'Hz')} "
            f"are played in a loop. The attenuator spans {top_db - self.range_db:+.1f} to "
            f"{top_db:+.1f} dB, which clips "
            f"{' and '.join(clipped) + ' of the time' if clipped else 'nothing'}. "
            f"The playback is valid down to an outage of {self.true_down_to:.2g}, for packets that "
            "meet one fade."
        )


def playback(
    fades: Recording, bench: Bench, calibration: Calibration, top_db: float | None = None
) -> Playback:
    """Place `fades` in the attenuator's range, whose top is the fade `top_db` if that is given.

    Otherwise the bench's `headroom` holds, or else peaks give way to deep fades, which make the
    outage.
    """
    curve, headroom_db = bench.fader.playback_curve(calibration), bench.fader.headroom_db
    wanted, interval_s = time_series(fades)
    lowest_db, common_db, highest_db = (
        10 * math.log10(max(z, 1e-30))
        for z in np.quantile(fades.samples, [0, 1 - _MOST_CLIPPED_PEAKS, 1])
    )
    range_db = 0.0
    if top_db is None:
        top_db = min(max(lowest_db + curve.range_db, common_db), highest_db)
        if headroom_db is not None:
            second = calibration.range_attenuator
            range_db = min(max(headroom_db - top_db, 0.0), second.range_db if second else 0.0)
            top_db = headroom_db - range_db
    asked_db = top_db - 10 * np.log10(np.maximum(wanted, 1e-30))
    extra_db = np.clip(asked_db, 0.0, curve.range_db)
    return Playback(
        wanted=wanted,
        played=10 ** ((top_db - extra_db) / 10),
        volts=np.interp(extra_db, curve.extras_db, curve.settings),
        interval_s=interval_s,
        headroom_db=top_db + range_db,
        range_attenuator_db=range_db,
        range_db=curve.range_db,
        clipped_high=float(np.mean(asked_db < extra_db - 1e-9)),
        clipped_low=float(np.mean(asked_db > extra_db + 1e-9)),
        recording=fades,
    )


def require_playable(rig: Rig, fades: Playback) -> None:
    """Refuse fades that the attenuator's generator cannot hold. This opens the attenuator wide."""
    generator, rate_hz = cast(Generator, rig.attenuator), 1 / fades.interval_s
    limits, count = rig.source.retry(generator, generator.waveform_limits), fades.volts.size
    if rate_hz > limits.most_rate_hz:
        fitting_hz = min(limits.most_rate_hz, limits.memory / fades.period_s)
        rate = rounded_down(fitting_hz, "Hz")
        raise Refused(
            f"The fades are sampled at {units.show(rate_hz, 'Hz')}, and the attenuator's generator "
            f"plays up to {units.show(limits.most_rate_hz, 'Hz')}. A recording would fit with "
            f'channel.resample = "{rate}".',
            fixes=[Fix(f"Resample it to {rate}", {"channel.resample": rate})],
        )
    if count > limits.memory:
        length = rounded_down(limits.memory / rate_hz, "s")
        rate = rounded_down(limits.memory / fades.period_s, "Hz")
        raise Refused(
            f"The recording has {count:,} samples, and the attenuator's generator holds "
            f"{limits.memory:,}. That is {limits.memory / rate_hz:.4g} s of it. Either "
            f'channel.length = "{length}" or channel.resample = "{rate}" would fit.',
            fixes=[
                Fix(f"Play the first {length}", {"channel.length": length}),
                Fix(f"Resample it to {rate}", {"channel.resample": rate}),
            ],
        )


def rounded_down(value: float, unit: str) -> str:
    """To three digits, as an experiment file would have it."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return units.show(math.floor(value / step) * step, unit)


def upload(rig: Rig, calibration: Calibration, fades: Playback) -> None:
    """Store the fades and start them. Do so in the dark: meanwhile the attenuator is wide open."""
    require_playable(rig, fades)
    generator, rate_hz = cast(Generator, rig.attenuator), 1 / fades.interval_s
    calibration.set_range(rig, fades.range_attenuator_db)
    rig.source.retry(generator, lambda: generator.load([fades.volts], rate_hz))
    keep_playing(rig)


def keep_playing(rig: Rig) -> None:
    """Confirm that the uploaded fades are playing, and start them again if a fault stopped them."""
    generator = cast(Generator, rig.attenuator)

    def step() -> None:
        generator.play(0)
        generator.confirm()

    rig.source.retry(generator, step)
