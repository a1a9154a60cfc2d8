"""The run file's format: its tables, and how a header and a plan become rows."""

import dataclasses
import json
import math
import sqlite3
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core import Channel, Fading, Iterate, Plan, Scenario, Theory
from ...core.channel.recording import Recording
from ...core.estimation.estimates import Tally
from ...core.estimation.sampling import Sampling
from ..planning.points import coordinates
from ..planning.staging import Stage
from ..records import Counts

APPLICATION_ID = int.from_bytes(b"FSOH")
FORMAT_VERSION = 1

TABLES = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE run (
    created_s REAL, software TEXT, experiment TEXT, bench TEXT, bench_path TEXT,
    calibration TEXT, identities TEXT, simulated INTEGER, simulator TEXT, seed INTEGER,
    sampling TEXT, packets INTEGER, precision REAL, coherence_s REAL
);
CREATE TABLE channel (alpha REAL, beta REAL, xi REAL, fades BLOB, effective_samples REAL);
CREATE TABLE points (
    point INTEGER PRIMARY KEY, snr_db REAL, rate REAL, rounds INTEGER, scheme TEXT, method TEXT,
    average_w REAL, peak_w REAL, headroom_db REAL, powers_w TEXT, theory TEXT, history TEXT
);
CREATE TABLE packets (
    point INTEGER, packet INTEGER, fade REAL, weight REAL, stratum INTEGER, clipped INTEGER,
    time_s REAL, duration_s REAL, sent INTEGER, acked INTEGER, PRIMARY KEY (point, packet)
) WITHOUT ROWID;
CREATE TABLE rounds (
    point INTEGER, packet INTEGER, round INTEGER, power_w REAL, reading REAL, ack INTEGER,
    PRIMARY KEY (point, packet, round)
) WITHOUT ROWID;
CREATE TABLE tallies (
    point INTEGER PRIMARY KEY, tally TEXT, clipped_high INTEGER, clipped_low INTEGER,
    overran INTEGER
);
CREATE TABLE events (time_s REAL, kind TEXT, text TEXT, point INTEGER, drift_db REAL);
CREATE TABLE legs (
    started_s REAL, software TEXT, bench TEXT, ended_s REAL, status TEXT, reason TEXT
);
"""


@dataclass(frozen=True)
class Header:
    """The one row of the table `run`. `calibration`, `identities` and `simulator` are JSON."""

    created_s: float
    software: str
    experiment: str
    bench: str
    bench_path: str | None
    calibration: str
    identities: str
    simulated: bool
    simulator: str | None
    seed: int
    sampling: Sampling
    packets: int
    precision: float | None
    coherence_s: float | None


def insert(db: sqlite3.Connection, table: str, *values: object) -> None:
    db.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(values))})", values)


def _json(value: object) -> str:
    # An asymptote is infinite before the first light. 1e999 is strict JSON, and reads back so.
    return json.dumps(value).replace("Infinity", "1e999")


def write_setup(db: sqlite3.Connection, header: Header, stages: tuple[Stage, ...]) -> None:
    insert(db, "run", *dataclasses.astuple(header))
    channel = stages[0].plan.scenario.channel
    if isinstance(channel, Recording):
        fades = channel.samples.astype("<f8").tobytes()
        insert(db, "channel", None, None, None, fades, channel.effective_samples)
    else:
        assert isinstance(channel, Channel)
        xi = channel.xi if math.isfinite(channel.xi) else None
        insert(db, "channel", channel.alpha, channel.beta, xi, None, None)
    for point, stage in enumerate(stages):
        plan = stage.plan
        insert(
            db,
            "points",
            point,
            *coordinates(plan).values(),
            plan.scenario.average_w,
            plan.scenario.peak_w,
            stage.headroom_db,
            _json(plan.powers_w),
            _json(dataclasses.asdict(plan.theory)),
            _json([dataclasses.asdict(step) for step in plan.history]),
        )


def _tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(item) if isinstance(item, list) else item for key, item in fields.items()}


def read_header(db: sqlite3.Connection) -> Header:
    header = Header(*db.execute("SELECT * FROM run").fetchone())
    return dataclasses.replace(header, simulated=bool(header.simulated))


def read_stages(db: sqlite3.Connection) -> tuple[Stage, ...]:
    alpha, beta, xi, fades, effective = db.execute("SELECT * FROM channel").fetchone()
    channel: Fading
    if fades is None:
        channel = Channel(alpha, beta, math.inf if xi is None else xi)
    else:
        channel = Recording.from_fades(np.frombuffer(fades, "<f8"), effective)
    stages = []
    for row in db.execute("SELECT * FROM points ORDER BY point"):
        _, snr_db, rate, rounds, scheme, method, average_w, peak_w, headroom_db, *texts = row
        powers_w, theory, history = map(json.loads, texts)
        plan = Plan(
            Scenario(channel, snr_db, rate, rounds, scheme, average_w, peak_w),
            method,
            tuple(powers_w),
            Theory(**_tuples(theory)),
            tuple(Iterate(**_tuples(step)) for step in history),
        )
        stages.append(Stage(plan, headroom_db))
    if not stages:
        raise ValueError("it has no points.")
    return tuple(stages)


def read_counts(db: sqlite3.Connection, header: Header, point: int, rounds: int) -> Counts:
    """The point's last saved tally, brought up to date from the few packets after it."""
    row = db.execute("SELECT * FROM tallies WHERE point = ?", (point,)).fetchone()
    counts = (
        Counts(Tally.from_json(row[1]), *row[2:]) if row else Counts(Tally(header.sampling, rounds))
    )
    later = db.execute(
        "SELECT stratum, weight, sent, acked, clipped, coalesce(duration_s > ?, 0) FROM packets "
        "WHERE point = ? AND packet >= ? ORDER BY packet",
        (header.coherence_s, point, counts.tally.packets),
    )
    for packet in later:
        counts.add(*packet)
    return counts
