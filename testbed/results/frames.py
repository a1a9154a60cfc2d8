"""A run as tidy pandas tables, each row with its point's settings."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...core import Plan
from ...core.checks import one_of
from ..planning.points import coordinates
from .settings import origin_of, point_settings

if TYPE_CHECKING:
    from .point import PointResult
    from .run import Run

_BY_ROUND = ("outage", "low", "high", "total_low", "total_high", "failures")


def _plan_rows(plan: Plan) -> Iterator[dict[str, Any]]:
    theory = plan.theory
    for index, (power_w, outage) in enumerate(zip(plan.powers_w, theory.expected, strict=True)):
        yield {
            "round": index + 1,
            "power_w": power_w,
            "theory": outage,
            "theory_throughput": theory.throughput,
            "theory_average_power_w": theory.average_power_w,
        } | {
            f"replay_{name}": getattr(theory.replay, name)[index]
            for name in ("outage", "low", "high") * bool(theory.replay)
        }


def plans_dataframe(plans: Sequence[Plan]) -> pd.DataFrame:
    return pd.DataFrame(
        {"point": point} | coordinates(plan) | row
        for point, plan in enumerate(plans)
        for row in _plan_rows(plan)
    )


def _result_rows(result: "PointResult") -> Iterator[dict[str, Any]]:
    measured = result.measured
    for index, row in enumerate(_plan_rows(result.plan)):
        values = vars(result) | vars(measured) if measured else {}
        yield (
            {"round": row["round"]}
            | {name: values[name][index] if values else math.nan for name in _BY_ROUND}
            | {name: values.get(name, math.nan) for name in ("throughput", "average_power_w")}
            | {
                "ratio": values["outage"][index] / row["theory"]
                if values and row["theory"]
                else math.nan
            }
            | {"packets": values.get("packets", 0)}
            | row
            | ({"clipped_rounds": result.streamed.clipped_rounds} if result.streamed else {})
        )


def _clipped(run: "Run") -> list[int]:
    from .run import reading, round_clipped_sql

    joined = "rounds JOIN packets USING (point, packet) ORDER BY point, packet, round"
    with reading(run.path) as db:
        return [each for (each,) in db.execute(f"SELECT {round_clipped_sql(run)} FROM {joined}")]


def to_dataframe(run: "Run", rows: str) -> pd.DataFrame:
    one_of("rows", rows, ("results", "packets", "rounds"))
    if rows == "results":
        table = pd.DataFrame(
            {"point": point} | row
            for point, result in enumerate(run.points)
            for row in _result_rows(result)
        )
    elif rows == "packets":
        table = pd.DataFrame(run.packets())
    else:
        key = ["point", "packet", "round"]
        table = pd.DataFrame(run.rounds()).merge(
            pd.DataFrame(run.packets()[["point", "packet", "fade", "weight"]]), on=key[:2]
        )
        table["clipped"] = _clipped(run)
        if (fades := run.fades()).size:
            table = table.drop(columns="fade").merge(pd.DataFrame(fades), "left", key)
        if (receptions := run.receptions()).size:
            found = pd.DataFrame(receptions).rename(columns={"snr_db": "estimated_snr_db"})
            table = table.merge(found, "left", key)
    origin = origin_of(run) | {"status": run.status}
    settings = pd.DataFrame([each | origin for each in point_settings(run)])
    if rows != "results":  # A million copies of each text would fill the memory.
        texts = settings.select_dtypes(exclude=["number", "bool"]).columns
        settings[texts] = settings[texts].astype("category")
    return table.join(settings, on="point")
