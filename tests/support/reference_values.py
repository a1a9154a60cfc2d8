"""The tables in tests/reference, which were computed independently of the product."""

import csv
from pathlib import Path

from fsoharq.core import Channel, Scenario

MODERATE = Channel(2.296, 1.822, 4)


def rows(name):
    with (Path(__file__).parents[1] / "reference" / f"{name}.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def numbers(cell):
    return [float(word) for word in cell.split()]


def channel_of(row):
    return Channel(float(row["alpha"]), float(row["beta"]), float(row["xi"]))


def scenario_of(row):
    limits = {key: float(row[key]) for key in ("average_w", "peak_w") if key in row}
    rounds, scheme = len(row["powers_w"].split()), row["scheme"].removesuffix("-bound")
    return Scenario(
        channel_of(row), float(row["snr_db"]), float(row["rate"]), rounds, scheme, **limits
    )
