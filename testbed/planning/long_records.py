"""How long and how fine real timing's records are.

A scope fills its whole memory whatever it is asked for, and its time base goes in steps of 1, 2
and 5. So lengths are taken from those steps, and little of a trace is wasted. The sample rates are
those that its driver reports.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ...core.modem import Format
from ...core.modem.stream import SlotSchedule, least_slot_symbols
from ...core.modem.timing import LEAST_SAMPLES_PER_SYMBOL
from ...drivers.detectors.scope_settings import round_to_step
from ...drivers.roles import CaptureLimits, RecordLimits
from ...errors import Refused
from ..settings import units

_FILL = 0.96  # of a step: some scopes send a little less than the screen
# The most in a record, unless its packets are long. Decoding many at once is quicker.
_USUAL_PACKETS, _USUAL_SAMPLES = 250, 10_000_000
# So that the monitor sees a hazard in time. The calibration's time for a transfer errs long.
_USUAL_S, _USUAL_WITH_TRANSFER_S = 0.5, 1.25
_PACKETS = 4  # lengths of a packet in a record, since those that its ends cut off are lost
_FINER_RATES = 2  # how many faster rates than the usual one are considered
_USUAL_SAMPLES_PER_SYMBOL = 8
_ROUNDING = 1 + 1e-9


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
