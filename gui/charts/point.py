"""One point of a run for the window: its main figures, and its estimates as it is measured."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from ...core.output.chart import Chart, key_of, scientific, trace
from ...testbed.results import words
from ...testbed.results.curves import QUANTITIES, marks
from ...testbed.results.point import PointResult
from ...testbed.results.table import ResultRow, last_row
from ...testbed.results.words import allowance_text, factor_text, finding_text, replay_cell
from .live import Snapshot

WAITING = "No packets of this point yet."
MEASURING, TOO_FEW = "Measuring…", "Too few packets"
MARKS = {"": "", "agrees": " ✓", "differs": " ⚠"}
_FEWEST_PACKETS = 16
_WIDEST_INTERVAL = 10  # its high end over its low one
_HIGHEST_LIMIT = 0.5  # of the outage, where no packet was lost
_FEW_LOSSES = 100  # that the link itself would show in as many packets


@dataclass(frozen=True)
class Outcome:
    """`ratio` is the measured outage over theory's. Each figure has a line that goes under it."""

    title: str = "Outage"
    outage: str = "—"
    interval: str = ""
    ratio: str = "—"
    theory: str = ""
    sentence: str = ""
    agreement: Literal["", "agrees", "differs"] = ""
    value: float = math.inf  # the outage, or its limit
    times: float = 0.0  # the ratio, if any packet was lost


def _one_in(outage: float) -> str:
    if outage > 0.1:
        return f"{outage:.0%} of packets"
    return f"1 packet in {float(f'{1 / outage:.2g}'):,.0f}"


def informative(result: PointResult) -> bool:
    """Whether the outage's interval is narrow enough for one figure to stand for it."""
    row = last_row(result)
    if row["packets"] < _FEWEST_PACKETS:
        return False
    if not row["failures"]:
        return bool(row["high"] < _HIGHEST_LIMIT)
    return bool(row["high"] <= _WIDEST_INTERVAL * row["low"])


def _too_early(row: ResultRow, blank: Outcome, measuring: bool) -> Outcome:
    packets = f"{row['packets']:,} packet{'' if row['packets'] == 1 else 's'}"
    if measuring:
        text = f"After {packets}, the interval is still too wide to give a figure."
        return replace(blank, outage=MEASURING, sentence=text)
    text = f"With {packets}, the interval is too wide to give a figure."
    if not row["agrees"]:
        text += f" Even so, it is {finding_text(row)}."
    if row["replay"]:
        text += f" A replay of the recording gives {replay_cell(row)}."
    interval = f"{scientific(row['total_low'])} to {scientific(row['total_high'])}"
    return replace(
        blank,
        outage=TOO_FEW,
        interval=f"Total 95% interval: {interval}",
        sentence=text,
        agreement="" if row["agrees"] else "differs",
        value=row["outage"] or row["total_high"],
        times=row["ratio"] or 0.0,
    )


def outcome_of(result: PointResult, *, measuring: bool = False) -> Outcome:
    """`measuring` says that more of the point's packets are to come."""
    row = last_row(result)
    title, theory = f"Outage after round {row['rounds']}", f"theory {scientific(row['theory'])}"
    if bound := row.bound():
        theory = f"theory < {scientific(bound, 2)}"
    if not row["packets"]:
        return Outcome(title, MEASURING if measuring else "—", theory=theory, sentence=WAITING)
    if not informative(result):
        return _too_early(row, Outcome(title, theory=theory), measuring)
    agreement: Literal["agrees", "differs"] = "agrees" if row["agrees"] else "differs"
    outage, low, high, ratio = row["outage"], row["total_low"], row["total_high"], row["ratio"]
    subject, replayed = "This link", ""
    if row["replay"]:
        subject = f"The {name}" if (name := result.plan.scenario.process.model_name) else subject
        replayed = f" A replay of the recording gives {replay_cell(row)}."
    if not row["failures"]:
        return Outcome(
            title,
            f"< {scientific(high)}",
            "Upper end of the total 95% interval",
            f"< {factor_text(row['ratio_total_high'])}" if words.ratio_text(row) else "—",
            theory,
            f"None of {row['packets']:,} packets was lost, so there is only an upper limit."
            + replayed,
            "" if row["agrees"] else agreement,
            high,
        )
    if ratio is not None:
        theory = f"{factor_text(row['ratio_low'])} to {factor_text(row['ratio_high'])}; {theory}"
    finding = finding_text(row) if row["agrees"] else f"is {finding_text(row)}"
    # The allowance needs a word only where it is what makes the point agree.
    rests_on_it = row["agrees"] and ratio and not row["ratio_low"] <= 1 <= row["ratio_high"]
    if rests_on_it and (allowance := allowance_text(row)):
        finding += f" within the errors of sampling and of the bench ({allowance})"
    weighted = ""
    if result.weighted and row["packets"] * outage < _FEW_LOSSES:
        weighted = " Deep fades are played often, and weighted, which saves packets."
    return Outcome(
        title,
        scientific(outage),
        f"Total 95% interval: {scientific(low)} to {scientific(high)}",
        "—" if ratio is None else factor_text(ratio),
        theory,
        f"{subject} would lose about {_one_in(outage)}, which {finding}.{weighted}{replayed}",
        "" if row["untested"] else agreement,
        outage,
        ratio or 0.0,
    )


_LEAST_PACKETS = 32
_MARGIN_DB = 4.0  # by which the model is drawn below the deepest fade
_FADE_AXIS = "Fade (dB)"


def convergence_chart(snapshot: Snapshot | None, name: str) -> Chart:
    quantity, outage = QUANTITIES[name], name == "outage"
    title = "Convergence" if outage else quantity.title
    if snapshot is None:
        return Chart(title, blank=WAITING)
    plan = snapshot.result.plan
    theory = quantity.read(last_row(plan), "theory")
    rows = [last_row(PointResult(plan, measured, None)) for measured in snapshot.history]
    traces = (
        trace("theory", "level", None, [(1.0, theory)]),
        *marks(0, quantity, [(float(row["packets"]), row) for row in rows]),
    )
    about = "The measured outage as packets add up. It should settle on the theory's line."
    return Chart(
        title,
        "Packets",
        "Outage" if outage else quantity.axis_title,
        traces,
        key_of(traces),
        log_x=True,
        log_y=outage,
        about=about if outage else quantity.about,
    )


def fades_chart(snapshot: Snapshot | None) -> Chart:
    title = "Fades"
    if snapshot is None:
        return Chart(title, blank=WAITING)
    fades = snapshot.fades
    if fades.placed is not None:
        deepest_db = min((db for db, _ in fades.placed), default=0.0) - _MARGIN_DB
        model = zip(fades.level_db, fades.model, strict=True)
        traces = (
            trace("model", "solid", None, [row for row in model if row[0] > deepest_db]),
            trace("packets, as seen", "dots", 0, fades.placed),
        )
        about = "Each dot is a packet's fade, at the detector. It should lie on the model's line."
        return Chart(title, _FADE_AXIS, "CDF", traces, key_of(traces), log_y=True, about=about)
    if fades.packets < _LEAST_PACKETS:
        return Chart(title, blank=f"Drawn from {_LEAST_PACKETS} packets on.")
    rows = list(zip(fades.level_db, fades.measured, fades.model, strict=True))
    first = next((at for at, row in enumerate(rows) if row[1]), 0)
    traces = (
        trace("model", "solid", None, [(db, model) for db, _, model in rows[max(first - 2, 0) :]]),
        trace("at the detector", "dots", 0, [(db, share) for db, share, _ in rows if share]),
    )
    about = "How often the light at the detector was below each level, beside the channel model."
    return Chart(title, _FADE_AXIS, "CDF", traces, key_of(traces), log_y=True, about=about)


def headline(result: PointResult) -> str:
    """A point's outage in a line."""
    row = last_row(result)
    theory = row.text("theory")
    if not row["packets"]:
        return f"No packets yet. Theory gives an outage of {theory}."
    text = words.answer_text(row)
    if ideal := row.text("paper_outage"):
        text += f" ({ideal} for the information receiver)"
    text += f"; {words.agreement_text(row)}; {row['packets']:,} packets"
    if row["overran"]:
        text += f", of which {row['overran']:,} outlasted the coherence time"
    return text
