"""Real timing's records: how long, how fine, and on which vertical range.

A scope fills its whole memory whatever it is asked for, and its time base goes in steps of 1, 2
and 5. So lengths are taken from those steps, and little of a trace is wasted. The sample rates are
those that its driver reports.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...calibration import Calibration
from ...calibration.bench.modulator import capture_model, modulator_of
from ...core.checks import Floats
from ...core.modem import Format
from ...core.modem.ldpc import Indices
from ...core.modem.stream import SlotSchedule, least_slot_symbols
from ...core.modem.timing import LEAST_SAMPLES_PER_SYMBOL
from ...core.outage.scenario import equivalent_scenario
from ...drivers.detectors.scope_settings import round_to_step
from ...drivers.roles import CaptureLimits, RecordLimits
from ...errors import Refused
from ..settings import units
from ..settings.bench import Bench
from .detection import wanted_noise
from .points import label
from .staging import Stage, playable, round_per_watt, stream_of, stream_powers_w

_FILL = 0.96  # of a step: some scopes send a little less than the screen
# The most in a record, unless its packets are long. Decoding many at once is quicker.
_USUAL_PACKETS, _USUAL_SAMPLES = 250, 10_000_000
# So that the monitor sees a hazard in time. The calibration's time for a transfer errs long.
_USUAL_S, _USUAL_WITH_TRANSFER_S = 0.5, 1.25
_PACKETS = 4  # lengths of a packet in a record, since those that its ends cut off are lost
_FINER_RATES = 2  # how many faster rates than the usual one are considered
_USUAL_SAMPLES_PER_SYMBOL = 8
_ROUNDING = 1 + 1e-9

_RANGE_PACKETS = 100_000
_CREST = 1.1  # over a round's top level: overshoot, the calibration's error and a rising fade
_NOISE_PEAKS = 5.0
# The scope's noise over all that the SNR allows. It is only estimated, so less is better.
_PREFERRED_NOISE, _MOST_NOISE = 0.5, 0.95
# The packets with a clipped round, over the least outage that the point can show.
_NEGLIGIBLE_CLIPPED, _WARNING_CLIPPED, _MOST_CLIPPED = 0.05, 0.2, 1.0


class Depth(NamedTuple):
    """A scope's memory, the least time between its samples, and its rates as in `RecordLimits`."""

    points: int
    least_interval_s: float
    rates_hz: tuple[float, ...] = ()

    @classmethod
    def reported(cls, scope: RecordLimits) -> "Depth":
        return cls(scope.memory, scope.least_interval_s, scope.rates_hz)

    @classmethod
    def likely(cls, scope: CaptureLimits) -> "Depth":
        """From a calibration, which shows only whether a memory is deep."""
        points = round(2.5 * scope.most_samples)
        return cls(points if points <= 1_000_000 else 25_000_000, scope.least_interval_s)


@dataclass(frozen=True)
class RecordSize:
    """What a scope is asked for."""

    duration_s: float
    samples_per_symbol: float
    interval_s: float

    @property
    def may_be_too_coarse(self) -> bool:
        """A driver accepts a record at half the rate that was asked for, but not at less."""
        return self.samples_per_symbol <= 2 * LEAST_SAMPLES_PER_SYMBOL * _ROUNDING

    def whole_packets(self, stream: SlotSchedule) -> float:
        """Those that its ends do not cut off."""
        return (self.duration_s - stream.packet_s) / (stream.rounds * stream.slot_s)


def _packet_symbols(stream: SlotSchedule) -> int:
    """The length of a record that is sure to hold a whole packet, wherever it begins."""
    return ((stream.rounds - 1) * stream.lanes + 2 * stream.rounds + 3) * stream.slot_symbols


def require_room(stream: SlotSchedule, generator_symbols: int, scope: Depth) -> None:
    """Refuse a packet that is longer than either memory, and say what both would hold."""
    form, rounds = stream.form, stream.rounds
    scope_symbols = _longest_s(_rates_hz(form, scope)[0], scope) * form.symbol_rate
    needs = {
        "generator's": (rounds * stream.lanes * stream.slot_symbols, generator_symbols),
        "oscilloscope's": (_packet_symbols(stream), scope_symbols),
    }
    for whose, (needed, held) in needs.items():
        if needed > held:
            slot = least_slot_symbols(form)  # It may be padded to nearly twice this.
            scope_fits = (scope_symbols - (2 * rounds + 3) * 2 * slot) / max(rounds - 1, 1)
            fits = 0.994 * min(generator_symbols / rounds, scope_fits)  # so that it fits as rounded
            remedy = "Send fewer bits or fewer rounds."
            if fits >= slot and rounds > 1:
                remedy = (
                    f"A round_interval of up to {units.show(fits / form.symbol_rate, 's', 3)} "
                    "would fit, or a longer one at a lower symbol_rate."
                )
            raise Refused(
                f"a packet needs {needed:,} symbols of the {whose} memory, which holds "
                f"{int(held):,}. {remedy}"
            )


def record_sizes(stream: SlotSchedule, scope: Depth, sample_s: float = 0.0) -> list[RecordSize]:
    """The records that the scope could take, the quickest first. Finer ones have less noise.

    `sample_s` is the time that each sample takes to transfer.
    """
    form, rates_hz = stream.form, _rates_hz(stream.form, scope)
    least_s = _packet_symbols(stream) / form.symbol_rate
    # Coarse sampling costs a few tenths of a dB, and is taken before most packets are cut off.
    long_enough_hz = [each for each in rates_hz if _longest_s(each, scope) >= 1.5 * least_s]
    rates_hz = long_enough_hz or rates_hz[:1]
    fine_hz = [each for each in rates_hz if _fine_enough(form, each / form.symbol_rate)]
    sizes = []
    for rate_hz in fine_hz[: 1 + _FINER_RATES] or rates_hz[-1:]:
        usual_s = min(
            _USUAL_PACKETS * stream.rounds * stream.slot_s,
            _USUAL_SAMPLES / rate_hz,
            _USUAL_S,
            _USUAL_WITH_TRANSFER_S / (1 + sample_s * rate_hz),
        )
        wanted_s = _FILL * max(
            round_to_step(usual_s, up=False), round_to_step(_PACKETS * least_s, up=True)
        )
        duration_s = min(wanted_s, _longest_s(rate_hz, scope))
        sizes.append(RecordSize(duration_s, rate_hz / form.symbol_rate, 1 / rate_hz))
    return sizes


def _fine_enough(form: Format, samples: float) -> bool:
    """Whether so many samples a symbol lose no more than about 0.1 dB at the symbols' edges.

    With a whole number, every edge of a frame falls alike, which the equaliser can undo.
    """
    if math.isclose(samples, round(samples)):
        return round(samples) >= _USUAL_SAMPLES_PER_SYMBOL and samples > form.order / 2
    return samples >= form.samples_per_symbol


def _rates_hz(form: Format, scope: Depth) -> list[float]:
    """The sample rates at which the frames can be received, rising."""
    least_hz, fastest_hz = LEAST_SAMPLES_PER_SYMBOL * form.symbol_rate, 1 / scope.least_interval_s
    offered_hz = list(scope.rates_hz)
    if not offered_hz:
        offered_hz = [min(round_to_step(least_hz, up=True), fastest_hz)]
        while offered_hz[-1] < fastest_hz:
            offered_hz.append(round_to_step(1.5 * offered_hz[-1], up=True))
    rates_hz = [
        each for each in offered_hz if least_hz / _ROUNDING <= each <= fastest_hz * _ROUNDING
    ]
    if not rates_hz:
        raise Refused(
            f"the oscilloscope has no sample rate that gives {LEAST_SAMPLES_PER_SYMBOL} samples a "
            f"symbol at {units.show(form.symbol_rate, 'Hz')}. Lower symbol_rate."
        )
    return rates_hz


def _longest_s(rate_hz: float, scope: Depth) -> float:
    return _FILL * round_to_step(scope.points / rate_hz, up=False)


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
        raise error.at(label(stage.plan)) from None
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
    brightest_v = (
        2 * _CREST * max(stream_powers_w(plan)) * per_watt * playable(stage, calibration)[1]
    )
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
    fades = np.array(scenario.process.sample(_RANGE_PACKETS, np.random.default_rng(0)))
    fades = fades.clip(*playable(stage, calibration))
    failed = equivalent_scenario(scenario).receiver.failing(powers, fades)
    sent = np.vstack([np.ones(_RANGE_PACKETS), failed[:-1]]) * (powers > 0)[:, None]
    launched = np.array(stream_powers_w(stage.plan))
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
