"""The table of results as text, for the terminal, the report, Jupyter and the window alike."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple, Protocol

from ...core import Plan
from ...core.allocation.advice import replay_text
from ...core.outage.theory import outage_or_bound
from ..planning.detection import detection_of
from ..planning.points import label
from ..planning.staging import POWER_STEP_IN_SOFTWARE
from ..settings import units
from .columns import PREFIXED, Metric
from .point import PointResult, budget_text
from .series import passes_of, point_names
from .table import ResultRow, last_row, rows_of

_HIGHEST_USEFUL_FLOOR = 0.01  # A higher limit says nothing of a link, and reads as a measured loss.
_HIGHEST_USEFUL_RATIO = 10  # An upper limit further above theory tests nothing.
_LEAST_ALLOWANCE = 1.05  # A smaller factor explains no difference that a reader would notice.


class Row(Protocol):
    """A row of a run's table of results, or of a campaign's."""

    def __getitem__(self, name: str) -> Any: ...

    def text(self, name: str, digits: int = 4) -> str: ...


# For each heading: a column's name, a function that gives a row's cell, or the cells themselves.
Selection = dict[str, str | Callable[[Any], str] | Sequence[str]]


class TextTable(NamedTuple):
    """The first `left` columns are text, and the rest are numbers."""

    header: list[str]
    rows: list[list[str]]
    left: int = 0

    @classmethod
    def of(cls, rows: Sequence[Row], selection: Selection, left: int = 0) -> "TextTable":
        """The selected columns, less those that are empty in every row."""
        kept = {}
        for heading, source in selection.items():
            cell = methodcaller("text", source) if isinstance(source, str) else source
            if any(cells := [cell(row) for row in rows] if callable(cell) else cell):
                kept[heading] = cells
        left = len(kept.keys() & list(selection)[:left])
        return cls(list(kept), [list(row) for row in zip(*kept.values(), strict=True)], left)


def interval_text(low: str, high: str, row: Row, digits: int = 3) -> str:
    return "" if row[low] is None else f"{row.text(low, digits)} to {row.text(high, digits)}"


def outage_text(row: ResultRow) -> str:
    """With no failures there is only an upper limit."""
    if row["failures"] == 0:
        return f"< {row.text('total_high', 3)}"
    return row.text("outage")


def factor_text(factor: float) -> str:
    return f"{factor:.2f}" if 0.1 <= factor < 10 else f"{float(f'{factor:.2g}'):,g}"


def ratio_text(row: ResultRow) -> str:
    """The outage over theory's, with its interval; or else a limit, if that is of any use."""
    if row["ratio"] is None:
        return ""
    ratio, low, high = (factor_text(row[name]) for name in ("ratio", "ratio_low", "ratio_high"))
    if row["ratio"]:
        return f"{ratio} ({low} to {high})"
    return f"under {high}" if row["ratio_high"] <= _HIGHEST_USEFUL_RATIO else ""


def finding_text(row: ResultRow) -> str:
    """Whether the point agrees with theory, and if not, by how much it differs."""
    if row["untested"]:
        return "cannot be tested against theory with so few packets"
    if row["agrees"]:
        return "agrees with theory"
    if row["fault"]:
        return "off theory by a fault in the measurement: it beats an ideal receiver"
    offset, low, high = row["offset_db"], row["offset_low_db"], row["offset_high_db"]
    if offset is not None:
        limits = f" ({low:+.2f} to {high:+.2f})" if low is not None and high is not None else ""
        return f"off theory by {offset:+.2f} dB of link gain{limits}"
    if low is not None:
        return f"off theory by {low:+.2f} dB of link gain or more"
    return "off theory" if high is None else f"off theory by {high:+.2f} dB of link gain or less"


def allowance_text(row: ResultRow) -> str:
    """The bench's error that the finding allows for; "" if the finding does not rest on it."""
    if row["untested"] or row["fault"]:
        return ""
    if not (factor := row["allowance"]):
        return f"±{row['tolerance_db']:.2g} dB of light"
    return f"a factor of {factor_text(factor)}" if factor >= _LEAST_ALLOWANCE else ""


def agreement_text(row: ResultRow) -> str:
    """The finding and the ratio to theory, in one sentence that says how both can hold."""
    finding, allowed = finding_text(row), allowance_text(row)
    if row["untested"] or row["fault"] or not row["ratio"]:
        return finding
    ratio, factor = factor_text(row["ratio"]), row["allowance"] or 1.0
    within = row["ratio_low"] <= factor and row["ratio_high"] >= 1 / factor
    if not row["agrees"]:
        if within:
            return f"{finding}, in a round before the last"
        return f"{finding}: {ratio} times the predicted outage"
    errors = (
        f"the sampling error and the bench's own ({allowed})" if allowed else "the sampling error"
    )
    if within:
        return f"{finding}: the ratio of {ratio} is within {errors}"
    return f"{finding}, but narrowly: the ratio of {ratio} is near the limit of {errors}"


def _short_agreement(row: ResultRow) -> str:
    if row["agrees"] is None:
        return ""
    return "untested" if row["untested"] else "agrees" if row["agrees"] else finding_text(row)


def answer_text(row: ResultRow) -> str:
    """The outage with its total interval, beside theory."""
    theory = f"theory {row.text('theory')}"
    if not row["failures"]:
        return f"No packet was lost: the outage is under {row['total_high']:.3g} (95%); {theory}"
    interval = interval_text("total_low", "total_high", row)
    return f"Outage {row.text('outage', 3)} (95% interval {interval}); {theory}"


def replay_cell(row: ResultRow) -> str:
    return replay_text(row["replay"], row.index) if row["replay"] else ""


def powers_mw(row: ResultRow) -> str:
    return ", ".join(f"{1e3 * each['power_w']:.4g}" for each in rows_of(row.result))


_MEASURED: Selection = {
    "outage": outage_text,
    "95% interval": partial(interval_text, "total_low", "total_high"),
    "theory": "theory",
}


def _sampling_alone(row: ResultRow) -> str:
    """The interval without calibration and drift, where that is narrower by a twentieth."""
    if row["low"] is None:
        return ""
    narrower = row["high"] - row["low"] <= 0.95 * (row["total_high"] - row["total_low"])
    return interval_text("low", "high", row) if narrower else ""


def round_table(point: PointResult | Plan) -> TextTable:
    """One point, with a row for each round."""
    selection: Selection = {"round": lambda row: str(row.index + 1), "power": "power_w"}
    if isinstance(point, Plan):
        selection |= {"outage": "theory", "paper's": "paper_outage"}
        selection |= {"bound": "bound", "asymptote": "asymptote"}
    else:
        selection |= {**_MEASURED, "sampling alone": _sampling_alone, "paper's": "paper_outage"}
    return TextTable.of(rows_of(point), {**selection, "replay (95%)": replay_cell})


def sweep_metrics(row: ResultRow) -> dict[str, Metric]:
    """The few that fit in a point's one row, by heading."""
    has = {metric.option: metric for metric in row.metrics()}
    carried = "goodput" if "goodput" in has else "throughput"
    waited = "latency" if "latency" in has else "delay"
    options = {carried: carried, "summed power": "power", waited: waited}
    return {heading: has[option] for heading, option in options.items() if option in has}


def sweep_table(
    points: Sequence[PointResult] | Sequence[Plan], names: Sequence[str] = ()
) -> TextTable:
    """The last round of each point, under its name or else its whole label."""
    rows = [last_row(point) for point in points]
    names = names or [label(row.plan) for row in rows]
    selection: Selection = {"point": names}
    metrics = sweep_metrics(rows[0]).items()
    if isinstance(points[0], Plan):
        selection |= {"powers (mW)": powers_mw, "outage": "theory", "replay (95%)": replay_cell}
        selection |= {heading: metric.part("theory") for heading, metric in metrics}
        selection["mean power"] = "theory_mean_power_w"
        return TextTable.of(rows, selection, left=2)
    selection |= {"packets": "packets", **_MEASURED, "replay (95%)": replay_cell}
    selection["ratio"] = lambda row: factor_text(row["ratio"]) if row["ratio"] else ""
    selection |= {heading: metric.name for heading, metric in metrics}
    selection |= {"clipped rounds": "clipped_rounds", "against theory": _short_agreement}
    return TextTable.of(rows, selection, left=1)


def metric_line(metric: Metric, row: ResultRow) -> str:
    unit = "" if metric.unit in PREFIXED else f" {metric.unit}"
    budget = f", of P0 = {row.text('average_w')}" if metric.option == "power" else ""
    theory = row.text(metric.part("theory"))
    if row[metric.name] is None:
        return f"{metric.title} {theory}{unit} in theory{budget}"
    value = row.text(metric.name)
    interval = interval_text(metric.part("total_low"), metric.part("total_high"), row, digits=4)
    return f"{metric.title} {value}{unit} ({interval}){budget}; theory {theory}"


def metric_lines(point: PointResult | Plan) -> list[str]:
    """The throughput, power and so on, each with its total interval and its theory."""
    row = last_row(point)
    return [metric_line(metric, row) for metric in row.metrics()]


def point_lines(point: PointResult | Plan) -> list[str]:
    """All that is said of a point, below its table."""
    result = last_row(point).result
    return [*metric_lines(result), *plan_lines(result.plan), *result_lines(result)]


def slant_lines(points: Sequence[PointResult | Plan]) -> list[str]:
    """What the path is like at each elevation, and what each pass delivers."""
    lines = [
        f"At {row['elevation_deg']:g}°: range {row['range_m'] / 1e3:,.0f} km, round trip "
        f"{row.text('round_trip_s', 3)}, {row['slant_loss_db']:.2f} dB less light than "
        f"at the zenith, Rytov variance {row['rytov_variance']:.3g}, scintillation index "
        f"{row['scintillation_index']:.2g}, coherence time "
        f"{row.text('scintillation_time_s', 2)}"
        for row in map(last_row, points)
        if row["elevation_deg"]
    ]
    return [*dict.fromkeys(lines), *map(str, passes_of(points))]


def plan_lines(plan: Plan) -> list[str]:
    """What there is to say of a plan's frame, its theory and its recording's bursts."""
    lines = [*slant_lines([plan]), *detection_of(plan).lines()]
    if not plan.policy.ack_only:
        lines.append("Powers may vary with what is fed back; each round's highest is shown")
    if plan.theory.source:
        lines.append(f"Theory: {plan.theory.source}")
    lines += replay_lines(plan)
    if found := plan.lookup.bursts:
        for name, durations in (
            ("Fades that stop round 1", found.fades),
            ("Runs of loss", found.losses),
        ):
            mean, longest = (units.show(s, "s", 3) for s in (durations.mean_s, durations.longest_s))
            details = f", {durations.per_second:.3g} a second, mean {mean}, longest {longest}"
            lines.append(
                f"{name}, as replayed: {durations.count:,}{details if durations.count else ''}"
            )
    return lines


def replay_lines(plan: Plan) -> list[str]:
    """The last round's replayed outage, if there is one, beside the model's if that is another."""
    if (replay := plan.theory.replay) is None:
        return []
    bursts = f"{replay.bursts:,} separate burst{'' if replay.bursts == 1 else 's'} of loss"
    basis = f"a 95% interval from {bursts}"
    if not replay.has_interval():
        basis = f"only a limit, as {bursts} cannot give an interval"
    line = f"Outage in a replay of the recording: {replay_text(replay)}, {basis}"
    if name := plan.scenario.process.model_name:
        line += f"; the {name} gives {outage_or_bound(plan.theory.expected[-1])}"
    return [line]


def _floor_line(row: ResultRow) -> str:
    title = "Error floor (packets lost whatever the fade)"
    if not row["floor"]:
        return f"{title}: not tested, and not in these intervals. Plain sampling would include it"
    limit, lost = row["floor"][-1], sum(row["floor_failures"][-1:])
    if lost:
        return f"{title}: {lost:,} seen on strong fades, so it may be as high as {limit:.2g}"
    if limit > _HIGHEST_USEFUL_FLOOR:
        return f"{title}: none seen, but too few packets to rule one out. The intervals assume none"
    one_in = float(f"{1 / limit:.2g}")
    rarer = f"rarer than 1 packet in {one_in:,.0f} (95%)"
    return f"{title}: none seen, so any is {rarer}. The intervals assume none"


def _no_floor_seen(row: ResultRow) -> bool:
    return bool(row["floor"]) and not any(row["floor_failures"][-1:])


def _stream_lines(row: ResultRow) -> list[str]:
    line = f"Real timing: a frame every {row.text('slot_s')}"
    if row["rounds"] > 1:
        line += f", rounds {row.text('sent_interval_s')} apart"
    if row["interleaved"] > 1:
        line += f", {row['interleaved']:,} packets interleaved"
    lines = [f"{line}. The intervals allow for packets that share a fade"]
    if row["time_above_range"] is not None:
        lines.append(
            f"The attenuator clipped peaks {100 * row['time_above_range']:.2g}% of the time, and "
            f"deep fades {100 * row['time_below_range']:.2g}%. The coded theory is that of the "
            "fades as played"
        )
    return lines


def loss_lines(row: ResultRow) -> list[str]:
    """A real receiver's implementation loss, if the point has one."""
    if (loss_db := row["implementation_loss_db"]) is None:
        return []
    low_db, high_db = row["implementation_loss_low_db"], row["implementation_loss_high_db"]
    line = f"Implementation loss {loss_db:.2f} dB of SNR ({low_db:.2f} to {high_db:.2f})"
    if row["fault"]:
        line += ": significantly negative, which is a fault in the measurement"
    elif not row.result.referenced:
        line += ", with any difference between the path and the channel model"
    return [line]


def caveat_lines(row: ResultRow) -> list[str]:
    """What changes how the outage must be read. A sound point has none."""
    lines = []
    if row["clipped_rounds"]:
        lines.append(
            f"Rounds that the oscilloscope clipped: {row['clipped_rounds']:,}. The outage leaves "
            "their packets out, and the intervals take them both ways"
        )
    sent_s, asked_s = row["sent_interval_s"], row["round_interval_s"]
    if sent_s and row["rounds"] > 1 and not math.isclose(sent_s, asked_s or 0, rel_tol=0.01):
        lines.append(f"Rounds were sent {row.text('sent_interval_s')} apart")
    if row["power_step_in_software"]:
        lines.append(POWER_STEP_IN_SOFTWARE)
    if row["undetected_errors"]:
        lines.append(f"Packets acknowledged with a wrong payload: {row['undetected_errors']:,}")
    if row.result.weighted and not _no_floor_seen(row):
        lines.append(_floor_line(row))
    return lines


def sweep_caveats(points: Sequence[PointResult | Plan]) -> list[str]:
    """Each point's `caveat_lines` after its name, and then those that all points share."""
    rows = [last_row(point) for point in points]
    names, _ = point_names([row.plan for row in rows])
    caveats = [caveat_lines(row) for row in rows]
    shared = [line for line in caveats[0] if all(line in each for each in caveats)]
    named = zip(names, caveats, strict=True)
    own = [f"{name}: {line}" for name, lines in named for line in lines if line not in shared]
    return own + shared


def result_lines(result: PointResult) -> list[str]:
    """The error budget, what the sampling cannot see, and how a real receiver did."""
    row = last_row(result)
    lines = _stream_lines(row) if result.streamed else []
    lines += caveat_lines(row)
    if ratio := ratio_text(row):
        lines.append(f"Measured over predicted outage, with sampling error alone: {ratio}")
    if row["budget"] and row["outage"]:
        parts = budget_text(row["budget"], result.referenced)
        lines.append(f"Error budget of the last round: {parts}")
    if result.weighted and _no_floor_seen(row):
        lines.append(_floor_line(row))
    return lines + loss_lines(row) + (row["decoding"].lines() if row["decoding"] else [])
