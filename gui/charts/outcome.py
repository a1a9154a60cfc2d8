"""A point's result as the few figures that the window shows in large type."""

import math
from dataclasses import dataclass
from typing import Literal

from ...chart import scientific
from ...testbed.results.point import PointResult
from ...testbed.results.table import last_row
from ...testbed.results.words import allowance_text, factor_text, finding_text, replay_cell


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


def outcome_of(result: PointResult) -> Outcome:
    row = last_row(result)
    title, theory = f"Outage after round {row['rounds']}", f"theory {scientific(row['theory'])}"
    if not row["packets"]:
        return Outcome(title, theory=theory, sentence="No packets of this point yet.")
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
            "—" if ratio is None else f"< {factor_text(row['ratio_total_high'])}",
            theory,
            f"None of {row['packets']:,} packets was lost, so there is only an upper limit."
            + replayed,
            "" if row["agrees"] else agreement,
            high,
        )
    if ratio is not None:
        theory = f"{factor_text(row['ratio_low'])} to {factor_text(row['ratio_high'])}; {theory}"
    finding = finding_text(row) if row["agrees"] else f"is {finding_text(row)}"
    if allowance := allowance_text(row):
        finding += f" ({allowance} is allowed for the bench's own errors)"
    return Outcome(
        title,
        scientific(outage),
        f"Total 95% interval: {scientific(low)} to {scientific(high)}",
        "—" if ratio is None else factor_text(ratio),
        theory,
        f"{subject} would lose about {_one_in(outage)}, which {finding}.{replayed}",
        "" if row["untested"] else agreement,
        outage,
        ratio or 0.0,
    )
