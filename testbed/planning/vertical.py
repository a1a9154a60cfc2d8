"""The one vertical range of a record: clear of the scope's noise, and over the brightest rounds."""

import math
from typing import NamedTuple

import numpy as np

from ...calibration import Calibration
from ...calibration.bench.modulator import capture_model, modulator_of
from ...core.checks import Floats
from ...core.modem.ldpc import Indices
from ...core.outage.scenario import equivalent_scenario
from ...drivers.roles import RecordLimits
from ...errors import Refused
from ..settings.bench import Bench
from .detection import wanted_noise
from .long_records import Depth, RecordSize, record_sizes, require_room
from .points import label
from .staging import Stage, playable, round_per_watt
from .streams import launched_w, stream_of

_PACKETS = 100_000
_CREST = 1.1  # over a round's top level: overshoot, the calibration's error and a rising fade
_NOISE_PEAKS = 5.0
# The scope's noise over all that the SNR allows. It is only estimated, so less is better.
_PREFERRED_NOISE, _MOST_NOISE = 0.5, 0.95
# The packets with a clipped round, over the least outage that the point can show.
_NEGLIGIBLE_CLIPPED, _WARNING_CLIPPED, _MOST_CLIPPED = 0.05, 0.2, 1.0


class Vertical(NamedTuple):
    """`clipped` is the share of packets that should have a clipped round."""

    full_scale_v: float
    size: RecordSize
    clipped: float
    warning: str | None = None


def vertical(
    stage: Stage, bench: Bench, calibration: Calibration, limits: RecordLimits, packets: int
) -> Vertical:
    """The quickest record on which clipping hardly matters, or else the one that clips least."""
    try:
        best = _best_range(stage, bench, calibration, limits, packets)
    except Refused as error:
        raise Refused(f"{label(stage.plan)}: {error}") from None
    return best._replace(warning=best.warning and f"{label(stage.plan)}: {best.warning}")


def _best_range(
    stage: Stage, bench: Bench, calibration: Calibration, limits: RecordLimits, packets: int
) -> Vertical:
    stream, depth = stream_of(stage).schedule, Depth.reported(limits)
    require_room(stream, capture_model(calibration).generator.memory, depth)
    plan, per_watt = stage.plan, round_per_watt(bench, calibration, stage)
    wanted_v, peaks_v = wanted_noise(plan, per_watt), _peaks_w(stage, calibration) * per_watt
    outage = max(plan.theory.expected[-1], 3 / packets)
    tops_v, noises_v = np.array(limits.full_scales_v), np.array(limits.noises_v)
    usable_v = tops_v - _NOISE_PEAKS * noises_v - calibration.detector.dark
    shares = np.array([np.mean(peaks_v > each) for each in usable_v])
    # Played fades have a known top, and the markers are at full power.
    brightest_v = 2 * _CREST * max(launched_w(plan)) * per_watt * playable(stage, calibration)[1]
    unclipping = np.flatnonzero(usable_v >= brightest_v)

    found = []
    for size in record_sizes(stream, depth, capture_model(calibration).sample_s):
        excess = noises_v / math.sqrt(size.samples_per_symbol) / wanted_v
        if (usable := np.flatnonzero(excess <= _MOST_NOISE)).size:
            preferred = max(np.flatnonzero(excess <= _PREFERRED_NOISE), default=usable[0])
            start = min([preferred, *unclipping[:1]])
            found += [Vertical(tops_v[i], size, shares[i]) for i in usable[usable >= start]]
    best = min(
        found, key=lambda each: max(each.clipped, _NEGLIGIBLE_CLIPPED * outage), default=None
    )
    if best is None or best.clipped > _MOST_CLIPPED * outage:
        enough = np.flatnonzero(shares <= _MOST_CLIPPED * outage)
        raise Refused(_refusal(limits, excess, enough, best and best.clipped))
    if best.clipped <= _WARNING_CLIPPED * outage:
        return best
    return best._replace(
        warning="the oscilloscope's range should clip a round in "
        f"{100 * best.clipped:.2g}% of the packets. These will widen the intervals."
    )


def _peaks_w(stage: Stage, calibration: Calibration) -> Floats:
    """For typical packets, the highest P·z of the rounds up to the ACK, at the top level."""
    scenario, powers = stage.plan.scenario, np.array(stage.plan.powers_w)
    fades = np.array(scenario.process.sample(_PACKETS, np.random.default_rng(0)))
    fades = fades.clip(*playable(stage, calibration))
    failed = equivalent_scenario(scenario).receiver.failing(powers, fades)
    sent = np.vstack([np.ones(_PACKETS), failed[:-1]]) * (powers > 0)[:, None]
    launched = np.array(launched_w(stage.plan))
    leak_w = launched.max() * 10 ** (-modulator_of(calibration).extinction_db / 10)
    return np.asarray(2 * _CREST * (sent * fades * (launched + leak_w)[:, None]).max(axis=0))


def _refusal(limits: RecordLimits, excess: Floats, enough: Indices, clipped: float | None) -> str:
    """`excess` is each range's noise over what is allowed, and `enough` those that clip little."""
    if not enough.size:
        return (
            "the brightest rounds would be clipped even on the oscilloscope's coarsest range, "
            f"{limits.full_scales_v[-1]:.3g} V. Lower power_scale."
        )
    over_db = math.ceil(20 * math.log10(excess[enough[0]] / _MOST_NOISE))
    remedy = f"An snr_db about {over_db} dB lower would fit"
    if excess[enough[0]] < 1.5 * excess.min():
        return f"the bench is too noisy for this snr_db. {remedy}, or a higher power_scale."
    finer = " a 12-bit oscilloscope such as rigol-dho," if limits.bits < 12 else ""
    share = "most" if clipped is None else f"{100 * clipped:.2g}%"
    return (
        f"the oscilloscope's {limits.bits} bits cannot span this point on one range. Where its "
        f"noise is low enough, a round would be clipped in {share} of the packets. {remedy}, "
        f'or{finer} a lower symbol_rate, or timing = "stretched".'
    )
