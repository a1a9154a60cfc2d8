"""A run as tidy pandas tables, each row with its point's settings."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from ...core import Plan
from .point import PointResult
from .table import COLUMNS, rows_of

Settings = Sequence[dict[str, Any]]  # one for each point


def results_frame(results: Sequence[PointResult], settings: Settings) -> pd.DataFrame:
    """The table of results, with NaN for what is unknown."""
    records = []
    for point, result in enumerate(results):
        rows = rows_of(result)
        names = [column.name for column in rows[0].columns() if column.flat]
        for row in rows:
            values = {name: math.nan if row[name] is None else row[name] for name in names}
            records.append({"point": point, "round": row.index + 1} | values | settings[point])
    return pd.DataFrame(records)


def plans_frame(plans: Sequence[Plan]) -> pd.DataFrame:
    """The table of results, less what only a run has."""
    settings = [dict(plan.scenario.conditions.given) for plan in plans]
    table = results_frame([PointResult(plan, None, None) for plan in plans], settings)
    measured = [name for name, column in COLUMNS.items() if column.json.startswith("measured.")]
    return table.drop(columns=measured, errors="ignore").dropna(axis="columns", how="all")


def sent_frame(sent: NDArray[Any] | pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Packets or rounds, each with its point's settings."""
    by_point = pd.DataFrame(settings)
    # A million copies of each text would fill the memory.
    texts = by_point.select_dtypes(exclude=["number", "bool"]).columns
    by_point[texts] = by_point[texts].astype("category")
    return pd.DataFrame(sent).join(by_point, on="point")


def merged_rounds(
    rounds: NDArray[Any], packets: NDArray[Any], fades: NDArray[Any], receptions: NDArray[Any]
) -> pd.DataFrame:
    """Each round, with its fade, its packet's weight and any decoder's metrics."""
    key = ["point", "packet", "round"]
    table = pd.DataFrame(rounds).merge(
        pd.DataFrame(packets[["point", "packet", "fade", "weight"]]), on=key[:2]
    )
    if fades.size:
        table = table.drop(columns="fade").merge(pd.DataFrame(fades), "left", key)
    if receptions.size:
        found = pd.DataFrame(receptions).rename(columns={"snr_db": "estimated_snr_db"})
        table = table.merge(found, "left", key)
    return table
