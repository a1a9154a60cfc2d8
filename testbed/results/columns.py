"""What a column of results is, and the figures of merit, each of which gives six columns."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...core import Measured, Plan
from ...core.checks import Floats
from ...core.estimation.estimates import ack_losses, mean_power_range
from ...core.outage.theory import (
    average_power,
    goodput_bps,
    latency_quantile_s,
    mean_delay_s,
    mean_latency_s,
    mean_power,
    mean_rounds,
    throughput,
)
from ..settings import units
from .point import PointResult

# A function of a point, or the path of its attributes, such as "measured.outage".
Getter = str | Callable[[Any], Any]
PREFIXED = ("W", "s", "bit/s")  # the units that are shown with an SI prefix
# What a name ends in, for each unit that names show.
SUFFIXES = {"W": "_w", "s": "_s", "dB": "_db", "m": "_m", "dBm": "_dbm", "bit/s": "_bps"}


def value_of(getter: Getter, point: object) -> Any:
    """The value, or None if any attribute along the path is None."""
    if callable(getter):
        return getter(point)
    value: Any = point
    for name in getter.split("."):
        value = None if value is None else getattr(value, name)
    return value


@dataclass(frozen=True)
class ResultColumn:
    """One figure of a point, in SI units.

    Attributes
    ----------
    name, unit, meaning
        The name is that of the data frame.
    getter
        Where its value comes from.
    json
        Its path in a point's JSON, if it has one. Columns that share a path make a list.
    csv
        Its title in the CSV summary, if that is not its name and unit.
    by_round
        Whether the value is a sequence with an item for each round.
    needs
        A point has the column only if this is not None.
    flat
        False for what only JSON holds, such as a record with fields of its own.
    form
        Its format for people, if that is not so many significant digits.
    """

    name: str
    unit: str
    meaning: str
    getter: Getter = ""
    json: str = ""
    csv: str = ""
    by_round: bool = False
    needs: Getter = "plan"
    flat: bool = True
    form: str = ""

    def text(self, value: Any, digits: int = 4) -> str:
        """A value for people, or "" for None. Only a unit that takes a prefix is shown."""
        if value is None:
            return ""
        if self.unit in PREFIXED:
            return units.show(value, self.unit, digits)
        return format(value, self.form or ("," if isinstance(value, int) else f".{digits}g"))

    @property
    def title(self) -> str:
        """The name and unit in words, such as "average power (W)"."""
        words = self.name.removesuffix(SUFFIXES.get(self.unit, "")).replace("_", " ")
        return f"{words} ({self.unit})" if self.unit else words


@dataclass(frozen=True)
class Metric:
    """A figure of merit that follows from a point's outages. It expands into `columns`.

    Attributes
    ----------
    name, unit, meaning
        As for a column.
    option, title
        Its name for `plot`, and for people.
    formula
        Its value at given outages, or None for a point that lacks it.
    theory, estimate
        Its theory, and its estimate with the ends of the interval, where `core` works them out.
        By default they are the formula at the theory's outages and at the measured ones.
    extremes
        Its least and greatest values between two sets of outages. Without this, the formula must
        rise or fall with the last round's outage, and with all the others together.
    needs
        What a point must have for it, in words.
    of_delivered
        Whether it describes delivered packets, so that a point with none has no estimate.
    """

    name: str
    unit: str
    meaning: str
    option: str
    title: str
    formula: Callable[[Plan, Floats], Any]
    theory: Getter = ""
    estimate: Callable[[Plan, Measured], Sequence[float | None]] | None = None
    extremes: Callable[[Plan, Floats, Floats], list[float]] | None = None
    needs: str = ""
    of_delivered: bool = False

    def part(self, part: str) -> str:
        """The name of a related column: the "low" of `delay_s` is `delay_low_s`."""
        if part == "theory":
            return f"theory_{self.name}"
        suffix = SUFFIXES.get(self.unit, "")
        return f"{self.name.removesuffix(suffix)}_{part}{suffix}"

    def _theory(self, result: PointResult) -> Any:
        if self.theory:
            return value_of(self.theory, result)
        return self.formula(result.plan, np.array(result.plan.theory.expected))

    def _range(self, plan: Plan, low: Sequence[float], high: Sequence[float]) -> list[float]:
        """The formula's least and greatest values while the outages stay in their intervals."""
        if self.extremes:
            return self.extremes(plan, np.array(low), np.array(high))
        corners = itertools.product((low[:-1], high[:-1]), (low[-1], high[-1]))
        values = [float(self.formula(plan, np.array([*first, last]))) for first, last in corners]
        return [min(values), max(values)]

    def _measured(self, item: int, result: PointResult) -> float | None:
        """Item 0 is the estimate, and 1 and 2 are the ends of its statistical interval."""
        plan, measured = result.plan, result.measured
        if measured is None or self._theory(result) is None:
            return None
        if self.of_delivered and measured.failures[-1] == measured.packets:
            return None
        if self.estimate:
            return self.estimate(plan, measured)[item]
        if item == 0:
            return float(self.formula(plan, np.array(measured.outage)))
        return self._range(plan, measured.low, measured.high)[item - 1]

    def _total(self, end: int, result: PointResult) -> float | None:
        """An end of the interval, moved by as much as the outages' total intervals move it."""
        statistical, measured = self._measured(end + 1, result), result.measured
        if statistical is None or measured is None:
            return None
        narrow = self._range(result.plan, measured.low, measured.high)
        wide = self._range(result.plan, result.total_low, result.total_high)
        return max(statistical + wide[end] - narrow[end], 0.0)

    def columns(self) -> Iterator[ResultColumn]:
        """Its estimate, the ends of both of its intervals, and its theory."""
        column = partial(ResultColumn, unit=self.unit, needs=self._theory)
        yield column(
            self.name,
            meaning=self.meaning,
            getter=partial(self._measured, 0),
            json=f"measured.{self.name}",
        )
        for end, side in enumerate(("low", "high")):
            yield column(
                self.part(side),
                meaning=f"{self.title}: the {side} end of the statistical 95% interval",
                getter=partial(self._measured, end + 1),
                json=f"measured.{self.part('interval')}",
            )
            yield column(
                self.part(f"total_{side}"),
                meaning=f"{self.title}: the {side} end of the total 95% interval",
                getter=partial(self._total, end),
                json=f"measured.{self.part('total_interval')}",
            )
        yield column(
            self.part("theory"),
            meaning=f"{self.title} in theory",
            getter=self._theory,
            json=f"theory.{self.name}",
        )


def _throughput(plan: Plan, outage: Floats) -> float:
    return float(throughput(plan.scenario.rate, outage, plan.scenario.ack_loss))


def _measured_throughput(plan: Plan, measured: Measured) -> tuple[float, ...]:
    return measured.throughput, *measured.throughput_interval


def _theory_mean_power(result: PointResult) -> float:
    theory, ack_loss = result.plan.theory, result.plan.scenario.ack_loss
    return theory.average_power_w / float(mean_rounds(np.array(theory.expected), ack_loss))


def _mean_power_range(plan: Plan, low: Floats, high: Floats) -> list[float]:
    losses = np.full((2, low.size - 1), plan.scenario.ack_loss)
    return mean_power_range(np.array(plan.powers_w), np.array([low, high]), losses)


def _measured_mean_power(plan: Plan, measured: Measured) -> tuple[float, ...]:
    outages = np.array([measured.outage, measured.low, measured.high])
    counts = measured.packets, measured.failures, measured.needless
    losses = ack_losses(*counts, plan.scenario.ack_loss)
    rounds, fewest, most = mean_rounds(outages, losses).tolist()
    mean_w = measured.average_power_w / rounds
    if plan.policy.ack_only:
        low_w, high_w = mean_power_range(np.array(plan.powers_w), outages[1:], losses[1:])
    else:  # How the powers go with the number of rounds is unknown, so take the worst case.
        least_w, most_w = measured.average_power_interval_w
        low_w, high_w = least_w / most, most_w / fewest
    return mean_w, min(low_w, mean_w), max(high_w, mean_w)


_FRAME_TIME = "a code, or harq.frame_time"
METRICS = (
    Metric(
        "throughput",
        "bit/use",
        "Bits delivered for each use of the channel, with every repeat counted.",
        option="throughput",
        title="Throughput",
        formula=_throughput,
        theory="plan.theory.throughput",
        estimate=_measured_throughput,
    ),
    Metric(
        "goodput_bps",
        "bit/s",
        "The payload delivered each second, while other packets fill the waits between rounds.",
        option="goodput",
        title="Goodput",
        formula=lambda plan, outage: goodput_bps(plan.scenario, _throughput(plan, outage)),
        estimate=lambda plan, measured: [
            goodput_bps(plan.scenario, each) for each in _measured_throughput(plan, measured)
        ],
        needs=f"{_FRAME_TIME} and harq.frame_bits",
    ),
    Metric(
        "average_power_w",
        "W",
        "The sum of the powers over a packet's rounds, averaged over packets. It can "
        "pass the laser's limit, which holds for each round.",
        option="power",
        title="Power summed over rounds",
        formula=lambda plan, outage: average_power(
            np.array(plan.powers_w), outage, plan.scenario.ack_loss
        ),
        theory="plan.theory.average_power_w",
        estimate=lambda _, measured: (measured.average_power_w, *measured.average_power_interval_w),
    ),
    Metric(
        "mean_power_w",
        "W",
        "The transmitter's power averaged over time, to compare with that of a steady link.",
        option="mean_power",
        title="Mean power over time",
        formula=lambda plan, outage: mean_power(
            np.array(plan.powers_w), outage, plan.scenario.ack_loss
        ),
        theory=_theory_mean_power,
        estimate=_measured_mean_power,
        extremes=_mean_power_range,
    ),
    Metric(
        "delay_s",
        "s",
        "The mean time from a delivered packet's first round to the round that delivers it.",
        option="delay",
        title="Mean delay from retransmissions",
        formula=lambda plan, outage: mean_delay_s(plan.scenario, outage),
        theory="plan.theory.delay_s",
        needs="a round interval",
    ),
    Metric(
        "latency_s",
        "s",
        "The mean time from the start of a delivered packet's first frame until it has arrived.",
        option="latency",
        title="Mean latency",
        formula=lambda plan, outage: mean_latency_s(plan.scenario, outage),
        needs=_FRAME_TIME,
        of_delivered=True,
    ),
    Metric(
        "latency_p99_s",
        "s",
        "The latency within which 99% of the delivered packets arrive.",
        option="latency_p99",
        title="99th percentile of latency",
        formula=lambda plan, outage: latency_quantile_s(plan.scenario, outage, 0.99),
        needs=_FRAME_TIME,
        of_delivered=True,
    ),
)
