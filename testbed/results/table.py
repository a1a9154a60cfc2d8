"""The table of results: a row for each point and round, from which every output selects.

A new figure is one entry in `COLUMNS`, which puts it in JSON, the CSV summary and the data frame.
One that follows from the outages is one entry in `columns.METRICS`. That gives it a theory, an
estimate and intervals, and puts it in the terminal, the report, the charts and the window as well.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ...core import Plan, Recording
from ...core.outage.theory import LEAST_OUTAGE
from ..planning.detection import detection_of
from ..planning.points import target_of
from .columns import METRICS, Getter, Metric, ResultColumn, value_of
from .point import PointResult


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
        pairs = zip(value_of(path, result) or (), result.plan.theory.expected, strict=False)
        return [outage / theory if theory else None for outage, theory in pairs]

    return ratios


def _or_else(path: str, default: object) -> Getter:
    return lambda result: value_of(path, result) or default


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
_THEORY_OUTAGES = ("theory", "paper_outage", "bound", "asymptote")


@dataclass(frozen=True)
class ResultRow:
    """One round of one point. `row[name]` is a column's value, and None where it has none."""

    result: PointResult
    index: int  # of the round, from 0
    _values: dict[str, Any] = field(default_factory=dict)  # A point's rows share what was read.

    def __getitem__(self, name: str) -> Any:
        column = COLUMNS[name]
        if name not in self._values:
            self._values[name] = value_of(column.getter, self.result)
        value = self._values[name]
        if column.by_round:
            return value[self.index] if value else None
        return value

    @property
    def plan(self) -> Plan:
        return self.result.plan

    def text(self, name: str, digits: int = 4) -> str:
        """A column's value for people, or "" if it has none."""
        if name in _THEORY_OUTAGES and self[name] is not None and (bound := self.bound(name)):
            return f"< {bound:.2g}"
        return COLUMNS[name].text(self[name], digits)

    def bound(self, name: str = "theory") -> float | None:
        """What to quote in place of an outage in theory that is too small to vouch for."""
        if self[name]:
            return LEAST_OUTAGE if self[name] < LEAST_OUTAGE else None
        if self["replay"]:
            return float(self["replay_high"])
        if type(channel := self.plan.scenario.channel) is Recording:
            return min(3 / channel.effective_samples, 1)  # 95%, of a fade never seen
        return None if self["theory_source"] else LEAST_OUTAGE  # 0 may be a count

    def columns(self) -> list[ResultColumn]:
        """Those that this kind of point has."""
        return [each for each in COLUMNS.values() if value_of(each.needs, self.result) is not None]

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
        value = value_of(column.getter, rows[0].result)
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
