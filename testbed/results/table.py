"""The table of results: a row for each point and round, from which every output selects.

A new figure is one entry in `COLUMNS`, which puts it in JSON, the CSV summary and the data frame.
One that follows from the outages is one entry in `METRICS`. That gives it a theory, an estimate
and intervals, and puts it in the terminal, the report, the charts and the window as well.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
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
from ..planning.detection import detection_of
from ..planning.points import target_of
from .point import PointResult

# A function of a point's result, or the path of its attributes, such as "measured.outage".
Getter = str | Callable[[PointResult], Any]
# What a name ends in, for each unit that names show.
SUFFIXES = {"W": "_w", "s": "_s", "dB": "_db", "m": "_m", "dBm": "_dbm", "bit/s": "_bps"}


def _get(getter: Getter, result: PointResult) -> Any:
    """The value, or None if any attribute along the path is None."""
    if callable(getter):
        return getter(result)
    value: Any = result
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

    def value(self, result: Any) -> Any:
        """Its value for a point, or None where the point has none."""
        return _get(self.getter, result)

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
            return _get(self.theory, result)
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
        return statistical + wide[end] - narrow[end]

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


def _group(
    owner: str, section: str | None, *columns: ResultColumn, optional: bool = False, **shared: Any
) -> Iterator[ResultColumn]:
    """Columns whose getters follow the path `owner`, and whose JSON keys follow `section`.

    A column's getter is by default its name, and its key that of its getter. With no `section`
    they are not in JSON. An `optional` one is left out of a point for which it is None.
    """
    for column in columns:
        getter = column.getter or column.name
        key = column.json or (getter if isinstance(getter, str) else column.name)
        getter = owner + getter if isinstance(getter, str) else getter
        column = dataclasses.replace(
            column, getter=getter, json="" if section is None else section + key, **shared
        )
        yield dataclasses.replace(column, needs=getter) if optional else column


def _over_theory(path: str) -> Getter:
    def ratios(result: PointResult) -> list[float | None]:
        pairs = zip(_get(path, result) or (), result.plan.theory.expected, strict=False)
        return [outage / theory if theory else None for outage, theory in pairs]

    return ratios


def _or_else(path: str, default: object) -> Getter:
    return lambda result: _get(path, result) or default


def _paper_outage(result: PointResult) -> tuple[float, ...] | None:
    theory = result.plan.theory
    return None if theory.outage == theory.expected else theory.outage


def _policy(result: PointResult) -> object:
    return result.plan.feedback.parameters() if result.plan.feedback else None


def _stepped_in_software(result: PointResult) -> bool | None:
    return None if result.streamed is None else not result.plan.policy.ack_only


def _conditions(result: PointResult) -> object:
    return dict(result.plan.scenario.conditions.given) or None


def _code(result: PointResult) -> object:
    return detection_of(result.plan).json().get("code")


def _replay_has_interval(result: PointResult) -> list[bool] | None:
    replay = result.plan.theory.replay
    return [replay.has_interval(j) for j in range(len(replay.outage))] if replay else None


_C = ResultColumn
_LOSS_INTERVAL = "implementation_loss_interval_db"
# fmt: off
_DECLARED = (
    # The point's settings
    *_group("plan.scenario.", "",
        _C("snr_db", "dB", "The SNR at 1 W, with no fading"),
        _C("rate", "bit/use", "The rate R of the first round"),
        _C("rounds", "", "The most rounds J that a packet may take"),
        _C("scheme", "", "How rounds are combined: cc, ir or arq"),
        _C("average_w", "W", "The budget P0 for the sum over a packet's rounds",
           csv="average budget (W)"),
        _C("peak_w", "W", "The limit Pmax of a round"),
        _C("ack_loss", "", "The chance that an ACK is lost")),
    *_group("plan.scenario.", "",
        _C("round_interval_s", "s", "From the start of one round to that of the next"),
        _C("coherence_time_s", "s", "The coherence time of the fades"),
        _C("target_outage", "", "The outage for which the budget is the least",
           lambda result: target_of(result.plan.scenario)),
        _C("frame_time_s", "s", "How long a round is on the light", "slot_s", "frame_time_s"),
        _C("frame_bits", "", "The payload of a packet", "payload_bits", "frame_bits"),
        optional=True),
    *_group("plan.scenario.downlink.", "link.",
        _C("elevation_deg", "", "The satellite's angle above the horizon, in degrees"),
        _C("from_zenith_s", "s", "The time from there to the zenith"),
        _C("range_m", "m", "The distance to the satellite"),
        _C("round_trip_s", "s", "The time that light takes there and back"),
        _C("slant_loss_db", "dB", "The light lost against the zenith", "loss_db"),
        _C("rytov_variance", "", "The strength of the turbulence"),
        _C("scintillation_index", "", "That of the turbulence behind the aperture"),
        _C("scintillation_time_s", "s", "Its coherence time", "coherence_time_s"),
        optional=True),
    *_group("plan.", "",
        _C("method", "", "How the powers were chosen"),
        _C("power_w", "W", "The round's power; with feedback, its highest", "powers_w",
           by_round=True)),
    *_group("plan.", "",
        _C("conditions", "", "Its values of the channel's and the link's lists", _conditions),
        _C("policy", "", "The parameters of a policy that follows feedback", _policy),
        _C("code", "", "The sizes of a coded round's frame", _code),
        _C("bursts", "", "A recording's fades and runs of loss", "lookup.bursts", "bursts"),
        optional=True, flat=False),
    # The outage, measured
    *_group("measured.", "measured.",
        _C("outage", "", "The probability that a packet is still not delivered"),
        _C("low", "", "The low end of the outage's statistical 95% interval", csv="outage low"),
        _C("high", "", "Its high end; with no failures, an upper limit", csv="outage high"),
        _C("failures", "", "The packets that failed the round, unweighted"),
        _C("needless", "", "The packets that were sent it after a lost ACK, unweighted",
           needs=_or_else("plan.scenario.ack_loss", None)),
        by_round=True),
    *_group("", "measured.",
        _C("total_low", "", "`low`, with calibration and drift", csv="outage low in total"),
        _C("total_high", "", "`high`, with calibration and drift", csv="outage high in total"),
        _C("calibration_low", "", "The outage, lowered by the calibration's uncertainty alone",
           csv="outage low by calibration"),
        _C("calibration_high", "", "The outage, raised by it", csv="outage high by calibration"),
        by_round=True),
    *_group("", "measured.",
        _C("packets", "", "How many packets were sent", _or_else("measured.packets", 0)),
        _C("clipped_high", "", "The packets whose fade was above the attenuator's range"),
        _C("clipped_low", "", "The packets whose fade was below it"),
        _C("overran", "", "The packets that outlasted the path's coherence time")),
    *_group("", "measured.",
        _C("budget", "", "What each cause adds to the total interval"),
        _C("floor", "", "An upper limit on the error floor", _or_else("measured.floor", ())),
        _C("floor_failures", "", "Losses on strong fades", _or_else("measured.floor_failures", ())),
        flat=False),
    # The outage, in theory
    *_group("plan.theory.", "theory.",
        _C("theory", "", "The outage that the point's own receiver should show", "expected",
           csv="theory outage"),
        _C("asymptote", "", "The paper's high-SNR form of the outage"),
        _C("bound", "", "The paper's upper bound for ir", needs="plan.theory.bound"),
        by_round=True),
    *_group("", None,
        _C("paper_outage", "", "By the paper's rule, where that is not `theory`", _paper_outage),
        _C("replay_outage", "", "In a replay of the recording", "plan.theory.replay.outage"),
        _C("replay_low", "", "The low end of its 95% interval", "plan.theory.replay.low"),
        _C("replay_high", "", "The high end", "plan.theory.replay.high"),
        _C("replay_has_interval", "", "If not, `replay_high` is a limit", _replay_has_interval),
        by_round=True, optional=True),
    *_group("plan.theory.", "theory.",
        _C("uncoded_theory", "", "The outage by mutual information", "outage"),
        _C("coded_theory", "", "The outage of a real code", "coded"),
        _C("theory_source", "", "The user's objects that the theory came through", "source"),
        _C("replay", "", "The replay's outages, with its bursts of loss"),
        optional=True, flat=False),
    # One against the other
    *_group("", None,
        _C("ratio", "", "`outage` over `theory`", _over_theory("measured.outage")),
        _C("ratio_low", "", "`low` over `theory`", _over_theory("measured.low")),
        _C("ratio_high", "", "`high` over `theory`", _over_theory("measured.high")),
        _C("ratio_total_high", "", "`total_high` over `theory`", _over_theory("total_high")),
        by_round=True),
    *_group("agreement.", None,
        _C("agrees", "", "Whether every round fits a link gain within `tolerance_db`"),
        _C("untested", "", "Whether it agrees only because it has too few packets to differ"),
        _C("fault", "", "Whether a decoder did significantly better than an ideal one"),
        _C("tolerance_db", "dB", "The error in the link gain that is allowed"),
        _C("allowance", "", "The factor by which that error moves the last round's outage"),
        _C("offset_db", "dB", "The optical link gain that would explain the difference"),
        _C("offset_low_db", "dB", "The low end of the offset's 95% interval"),
        _C("offset_high_db", "dB", "Its high end")),
    *_group("", "", _C("agreement", "", "The comparison with theory, whole"), flat=False),
    *(column for metric in METRICS for column in metric.columns()),
    # With a code
    *_group("implementation_loss.", "measured.",
        _C("implementation_loss_db", "dB", "The SNR needed beyond an ideal receiver's", "db",
           "implementation_loss_db"),
        _C("implementation_loss_low_db", "dB", "Its 95% low end", "low_db", _LOSS_INTERVAL),
        _C("implementation_loss_high_db", "dB", "Its 95% high end", "high_db", _LOSS_INTERVAL),
        needs="plan.scenario.code"),
    _C("undetected_errors", "", "The ACKs with a wrong payload", "decoding.undetected",
       needs="plan.scenario.code"),
    _C("decoding", "", "The decoder's metrics", "decoding", "measured.decoding",
       needs="plan.scenario.code", flat=False),
    # In real timing
    *_group("streamed.", "measured.",
        _C("sent_interval_s", "s", "The round interval that was used", "round_interval_s"),
        _C("slot_s", "s", "The time from one frame to the next"),
        _C("interleaved", "", "How many packets were under way at once"),
        _C("clipped_rounds", "", "The rounds in which the oscilloscope clipped"),
        _C("time_above_range", "", "The share of time in which the attenuator clipped peaks"),
        _C("time_below_range", "", "The share in which it clipped deep fades"),
        _C("power_step_in_software", "", "Whether rounds were scaled down from the highest power",
           _stepped_in_software),
        needs="streamed"),
)
# fmt: on
COLUMNS = {column.name: column for column in _DECLARED}


@dataclass(frozen=True)
class ResultRow:
    """One round of one point. `row[name]` is a column's value, and None where it has none."""

    result: PointResult
    index: int  # of the round, from 0
    _values: dict[str, Any] = field(default_factory=dict)  # A point's rows share what was read.

    def __getitem__(self, name: str) -> Any:
        column = COLUMNS[name]
        if name not in self._values:
            self._values[name] = _get(column.getter, self.result)
        value = self._values[name]
        if column.by_round:
            return value[self.index] if value else None
        return value

    def columns(self) -> list[ResultColumn]:
        """Those that this kind of point has."""
        return [each for each in COLUMNS.values() if _get(each.needs, self.result) is not None]

    def metrics(self) -> list[Metric]:
        return [metric for metric in METRICS if self[metric.part("theory")] is not None]


def rows_of(point: PointResult | Plan) -> list[ResultRow]:
    """A point's rows. Those of a plan have theory, and nothing measured."""
    result = PointResult(point, None, None) if isinstance(point, Plan) else point
    values: dict[str, Any] = {}
    return [ResultRow(result, index, values) for index in range(result.plan.scenario.rounds)]


def last_row(point: PointResult | Plan) -> ResultRow:
    return rows_of(point)[-1]


def point_json(point: PointResult | Plan) -> dict[str, Any]:
    """A point with a list for each column that goes by round. A plan has no measured fields."""
    rows = rows_of(point)
    paths: dict[str, list[Any]] = {}
    for column in rows[0].columns():
        value = _get(column.getter, rows[0].result)
        if column.by_round and not value:
            value = [None] * len(rows)
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            value = dataclasses.asdict(value)
        if column.json:
            paths.setdefault(column.json, []).append(value)
    fields: dict[str, Any] = {}
    for path, values in paths.items():
        section, _, key = path.rpartition(".")
        place = fields.setdefault(section, {}) if section else fields
        place[key] = values[0] if len(values) == 1 or values[0] is None else tuple(values)
    if isinstance(point, Plan):
        del fields["measured"], fields["agreement"]
    return fields
