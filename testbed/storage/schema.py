"""The run file's format: its tables, and how a header and a plan become rows."""

import dataclasses
import json
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pydantic_core
from numpy.typing import NDArray
from pydantic import TypeAdapter

from ...core import Channel, Code, Fading, Iterate, Plan, Scenario, Theory
from ...core.allocation.plan import with_replay
from ...core.channel.catalogue import from_plain, to_plain
from ...core.channel.recording import Recording
from ...core.estimation.design import new_tally
from ...core.estimation.estimates import Tally
from ...core.estimation.sampling import Sampling
from ...core.modem.stream import SlotSchedule
from ...core.outage import policy
from ...core.own import OwnReceiver
from ..planning.campaign import CampaignPlan, PlaybackPlan, PlayedChannel
from ..planning.staging import Stage, Stream
from ..records import Counts
from ..settings.toml import parse_toml, plain_name

_Value = TypeVar("_Value")

APPLICATION_ID = int.from_bytes(b"FSOH")
FORMAT_VERSION = 4

_VERSION_1 = f"""
PRAGMA application_id = {APPLICATION_ID};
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
_ROUND_KEY = "point INTEGER, packet INTEGER, round INTEGER"
_BY_ROUND = "PRIMARY KEY (point, packet, round)"
# Each later version only adds tables, and an earlier file is one in which they are empty.
# The comments are kept in the file, for those who read it with SQL.
_VERSION_2 = (
    "model (channel TEXT /* JSON */, in_order BLOB /* a timed recording, little-endian doubles */)",
    "scenarios (point INTEGER PRIMARY KEY, coherence_time_s REAL, round_interval_s REAL, "
    "code TEXT /* JSON */, range_db REAL /* of the range attenuator */)",
    f"fades ({_ROUND_KEY}, fade REAL, {_BY_ROUND}) WITHOUT ROWID",
    f"receptions ({_ROUND_KEY}, version INTEGER, snr_db REAL, clock_ppm REAL, bit_errors INTEGER "
    "/* these four are null if no frame was found */, "
    "bits INTEGER, iterations INTEGER, crc INTEGER, undetected INTEGER, own_noise REAL, "
    f"added_noise REAL, {_BY_ROUND}) WITHOUT ROWID",
    f"captures ({_ROUND_KEY}, interval_s REAL, samples BLOB /* volts, little-endian floats */, "
    f"{_BY_ROUND})",
    "writing (path TEXT /* where a file that lacks its -wal was being written */)",
)
_VERSION_3 = (
    f"impairments ({_ROUND_KEY}, signal REAL, spill REAL, echo REAL, distortion REAL, hum REAL, "
    f"fade_db REAL, {_BY_ROUND}) WITHOUT ROWID",
    "law (channel TEXT /* JSON: what fades in real time were played from */)",
    "lookups (point INTEGER PRIMARY KEY, lookup TEXT /* JSON: the theory that reading needs */)",
    "origin (folder TEXT /* of the experiment */)",
    "policies (point INTEGER PRIMARY KEY, policy TEXT /* JSON: its parameters, or its name */)",
    "streams (point INTEGER PRIMARY KEY, lanes INTEGER, slot_symbols INTEGER, cycles INTEGER, "
    "memory INTEGER, above REAL, below REAL /* shares of time beyond the attenuator */)",
    "receivers (point INTEGER PRIMARY KEY, name TEXT, modelled INTEGER)",
    "results (point INTEGER PRIMARY KEY, software TEXT, result TEXT /* JSON */)",
)
_VERSION_4 = (
    "clip_masks (point INTEGER, packet INTEGER, "
    "mask INTEGER /* a bit for each round that the oscilloscope clipped, the first lowest */, "
    "PRIMARY KEY (point, packet)) WITHOUT ROWID",
    "scenario_fields (point INTEGER PRIMARY KEY, fields TEXT /* JSON */)",
    "point_channels (point INTEGER PRIMARY KEY /* whose channel differs from the last point's */, "
    "channel TEXT, fades BLOB, law TEXT)",
    # A playback campaign has these in place of `points`. Its counts go in `results`.
    "campaign (counter TEXT, iperf3 TEXT)",
    "played_channels (channel INTEGER PRIMARY KEY, about TEXT, "
    "fades BLOB /* zlib of 16-bit steps of 0.01 dB */)",
    "playbacks (point INTEGER PRIMARY KEY, plan TEXT /* JSON */)",
)
_ADDED = {2: _VERSION_2, 3: _VERSION_3, 4: _VERSION_4}
# Version 3 kept the masks of real timing in `stratum`.
_MASKS_OF_VERSION_3 = (
    "INSERT OR IGNORE INTO clip_masks SELECT point, packet, stratum FROM packets "
    "WHERE point IN (SELECT point FROM streams) AND stratum;"
)
CLIP_MASK = (
    "coalesce((SELECT mask FROM (SELECT point AS p, packet AS k, mask FROM clip_masks) "
    "WHERE p = point AND k = packet), 0)"
)
"""SQL for `Packet.clip_mask`, in a query of the packets."""


def upgrade(version: int, *, write: bool) -> str:
    """The SQL that brings a file up from this version, or without `write` adds temporary tables."""
    tables = [table for later, added in _ADDED.items() if later > version for table in added]
    copied = _MASKS_OF_VERSION_3 if version == 3 else ""
    if not write:
        return "".join(f"CREATE TEMP TABLE {table};" for table in tables) + copied
    created = "".join(f"CREATE TABLE IF NOT EXISTS {table};" for table in tables)
    return f"{created} {copied} PRAGMA user_version = {FORMAT_VERSION};"


TABLES = _VERSION_1 + upgrade(1, write=True)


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
    folder: str | None = None  # that the experiment's paths start from; it is in the table `origin`

    @property
    def timing(self) -> str:
        """The experiment's `run.timing`. It is read without the plug-ins that the rest may name."""
        given = parse_toml(self.experiment, "experiment").get("run", {}).get("timing", "stretched")
        return plain_name(given)


def insert(db: sqlite3.Connection, table: str, *values: object) -> None:
    db.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(values))})", values)


def to_json(value: object) -> str:
    """Strict JSON, for `from_json`. The asymptote of a first round with no power is "Infinity"."""
    return pydantic_core.to_json(value, inf_nan_mode="strings").decode()


def from_json(kind: type[_Value], text: str) -> _Value:
    """A dataclass, with those within it, from `to_json` of its fields."""
    value: _Value = _adapter(kind).validate_python(json.loads(text))
    return value


_adapter: Any = cache(TypeAdapter)


def _packed(fades: NDArray[np.float64] | None) -> bytes | None:
    return None if fades is None else fades.astype("<f8").tobytes()


def _channel_from(text: str, packed: bytes | None = None) -> Fading:
    return from_plain(json.loads(text), None if packed is None else np.frombuffer(packed, "<f8"))


def _write_channels(db: sqlite3.Connection, stages: tuple[Stage, ...]) -> None:
    """The first point's goes in the tables of the earlier versions."""
    channel = stages[0].plan.scenario.channel
    values, fades = to_plain(channel)
    if law := stages[0].law:
        insert(db, "law", json.dumps(to_plain(law)[0]))
    insert(db, "model", json.dumps(values), _packed(fades) if values.get("interval_s") else None)
    if isinstance(channel, Recording):
        insert(db, "channel", None, None, None, _packed(channel.samples), channel.effective_samples)
    else:
        shapes = values if isinstance(channel, Channel) else {}
        insert(db, "channel", shapes.get("alpha"), shapes.get("beta"), shapes.get("xi"), None, None)
    for point, (before, stage) in enumerate(pairwise(stages), 1):
        if stage.plan.scenario.channel is not before.plan.scenario.channel:
            values, fades = to_plain(stage.plan.scenario.channel)
            played_from = json.dumps(to_plain(stage.law)[0]) if stage.law else None
            insert(db, "point_channels", point, json.dumps(values), _packed(fades), played_from)


def _first_channel(db: sqlite3.Connection) -> Fading:
    alpha, beta, xi, fades, effective = db.execute("SELECT * FROM channel").fetchone()
    if row := db.execute("SELECT * FROM model").fetchone():
        return _channel_from(row[0], row[1] or fades)
    if fades is None:
        return from_plain({"model": "gamma-gamma", "alpha": alpha, "beta": beta, "xi": xi})
    recording = {"model": "recording", "effective_samples": effective}
    return from_plain(recording, np.frombuffer(fades, "<f8"))


def _row(db: sqlite3.Connection, table: str, point: int) -> Any:
    """A point's values in a table that has at most one row for each, or None."""
    row = db.execute(f"SELECT * FROM {table} WHERE point = ?", (point,)).fetchone()
    return row and row[1:]


def _code_fields(code: Code) -> dict[str, Any]:
    """A codec of the user's own is kept by its name alone, as a receiver is."""
    return vars(code) | {"codec": code.codec and {"name": code.codec.name}}


# The fields of a scenario that have no column. One that a file lacks takes its default.
_OTHER_FIELDS = {each.name: each.type for each in dataclasses.fields(Scenario) if each.kw_only}


def _other_fields(db: sqlite3.Connection, point: int) -> dict[str, Any]:
    row = _row(db, "scenario_fields", point)
    stored = json.loads(row[0]) if row else {}
    return {
        name: _adapter(kind).validate_python(stored[name])
        for name, kind in _OTHER_FIELDS.items()
        if name in stored
    }


def write_header(db: sqlite3.Connection, header: Header) -> None:
    insert(db, "run", *dataclasses.astuple(header)[:-1])
    insert(db, "origin", header.folder)


def write_campaign(db: sqlite3.Connection, plan: CampaignPlan, fades: Sequence[bytes]) -> None:
    insert(db, "campaign", plan.counter, plan.iperf3)
    for number, (channel, packed) in enumerate(zip(plan.channels, fades, strict=True)):
        insert(db, "played_channels", number, to_json(channel), packed)
    for point, each in enumerate(plan.points):
        insert(db, "playbacks", point, to_json(each))


def read_campaign(db: sqlite3.Connection) -> CampaignPlan | None:
    """None for a run of HARQ."""
    if (counters := db.execute("SELECT * FROM campaign").fetchone()) is None:
        return None
    about = db.execute("SELECT about FROM played_channels ORDER BY channel")
    channels = tuple(from_json(PlayedChannel, text) for (text,) in about)
    plans = db.execute("SELECT plan FROM playbacks ORDER BY point")
    return CampaignPlan(channels, tuple(from_json(PlaybackPlan, t) for (t,) in plans), *counters)


def read_packed_fades(db: sqlite3.Connection, channel: int) -> bytes:
    query = "SELECT fades FROM played_channels WHERE channel = ?"
    return bytes(db.execute(query, (channel,)).fetchone()[0])


def write_stages(db: sqlite3.Connection, stages: tuple[Stage, ...]) -> None:
    _write_channels(db, stages)
    write_lookups(db, stages)
    for point, stage in enumerate(stages):
        plan, scenario = stage.plan, stage.plan.scenario
        code = scenario.code and to_json(_code_fields(scenario.code))
        if own := scenario.own_receiver:
            insert(db, "receivers", point, own.name, own.modelled)
        times_s = scenario.coherence_time_s, scenario.round_interval_s
        if plan.feedback:
            insert(db, "policies", point, json.dumps(plan.feedback.to_plain()))
        memory = stage.memory
        if stage.stream:
            sent, memory, *shares = stage.stream
            insert(
                db, "streams", point, sent.lanes, sent.slot_symbols, sent.cycles, memory, *shares
            )
        if memory:
            tally = Tally.in_series(scenario.rounds, memory)
            insert(db, "tallies", point, tally.to_json(), 0, 0, 0)
        insert(db, "scenarios", point, *times_s, code, stage.range_db)
        others = {name: getattr(scenario, name) for name in _OTHER_FIELDS}
        insert(db, "scenario_fields", point, to_json(others))
        insert(
            db,
            "points",
            point,
            scenario.snr_db,
            scenario.rate,
            scenario.rounds,
            scenario.scheme,
            plan.method,
            scenario.average_w,
            scenario.peak_w,
            stage.headroom_db,
            to_json(plan.powers_w),
            to_json(dataclasses.asdict(plan.theory)),
            to_json([dataclasses.asdict(step) for step in plan.history]),
        )


def write_lookups(db: sqlite3.Connection, stages: Sequence[Stage]) -> None:
    rows = [(point, json.dumps(stage.plan.lookup.state())) for point, stage in enumerate(stages)]
    db.executemany("INSERT OR IGNORE INTO lookups VALUES (?, ?)", rows)


def require_whole(db: sqlite3.Connection, *, scan: bool) -> None:
    """Raise `ValueError` if packets are missing. Only a `scan` reads them all, and every page."""
    if scan and (finding := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise ValueError(f"SQLite finds it malformed ({finding.splitlines()[-1]}).")
    tallies = dict(db.execute("SELECT point, tally FROM tallies"))
    (promised,) = db.execute(
        "SELECT max(packets) FROM run, legs WHERE status = 'complete' AND precision IS NULL"
    ).fetchone()
    for key in db.execute("SELECT point FROM points").fetchall():
        (last,) = db.execute("SELECT max(packet) FROM packets WHERE point = ?", key).fetchone()
        point, packets = key[0], 0 if last is None else last + 1
        counted = Tally.from_json(tallies[point]).packets if point in tallies else 0
        if not (expected := max(packets, counted)):
            continue
        if scan:
            query = "SELECT count(*), total(sent) FROM packets WHERE point = ?"
            packets, sent = db.execute(query, key).fetchone()
            (rounds,) = db.execute("SELECT count(*) FROM rounds WHERE point = ?", key).fetchone()
        if packets < (expected := max(expected, promised or 0)):
            raise ValueError(f"point {point} has {packets:,} of its {expected:,} packets.")
        if scan and rounds != sent:
            raise ValueError(f"point {point} has {rounds:,} of its {sent:,.0f} rounds.")


def read_header(db: sqlite3.Connection) -> Header:
    header = Header(*db.execute("SELECT * FROM run LEFT JOIN origin").fetchone())
    return dataclasses.replace(header, simulated=bool(header.simulated))


def read_stages(db: sqlite3.Connection) -> tuple[Stage, ...]:
    channel, stages = _first_channel(db), []
    law = next((_channel_from(text) for (text,) in db.execute("SELECT * FROM law")), None)
    for row in db.execute("SELECT * FROM points LEFT JOIN scenarios USING (point) ORDER BY point"):
        point, snr_db, rate, rounds, scheme, method, average_w, peak_w, headroom_db = row[:9]
        powers_w, theory, history = row[9:12]
        coherence_s, interval_s, code_text, range_db = row[12:]
        if later := _row(db, "point_channels", point):
            channel, law = _channel_from(*later[:2]), later[2] and _channel_from(later[2])
        code = from_json(Code, code_text) if code_text else None
        own, feedback = _row(db, "receivers", point), _row(db, "policies", point)
        plan = Plan(
            Scenario(
                channel,
                snr_db,
                rate,
                rounds,
                scheme,
                average_w,
                peak_w,
                coherence_s,
                interval_s,
                code,
                own_receiver=own and OwnReceiver(own[0], bool(own[1])),
                **_other_fields(db, point),
            ),
            method,
            tuple(json.loads(powers_w)),
            from_json(Theory, theory),
            from_json(tuple[Iterate, ...], history),
            feedback and policy.from_plain(json.loads(feedback[0])),
        )
        if lookup := _row(db, "lookups", point):
            plan.lookup.restore(json.loads(lookup[0]))
        elif plan.theory.replay is None:  # Formats 1 and 2 did not hold it.
            plan = with_replay(plan)
        sent = _row(db, "streams", point)
        stream = sent and Stream(SlotSchedule(plan.scenario.form, rounds, *sent[:3]), *sent[3:])
        stages.append(Stage(plan, headroom_db, range_db=range_db or 0.0, stream=stream, law=law))
    if not stages:
        raise ValueError("it has no points.")
    return tuple(stages)


_SPENT = "(SELECT sum(power_w) FROM rounds WHERE point = p.point AND packet = p.packet)"
_NEEDLESS = "(SELECT sum(ack) - acked FROM rounds WHERE point = p.point AND packet = p.packet)"


def read_counts(db: sqlite3.Connection, header: Header, point: int, plan: Plan) -> Counts:
    """The point's last saved tally, brought up to date from the few packets after it."""
    if row := _row(db, "tallies", point):
        counts = Counts(Tally.from_json(row[0]), *row[1:])
    else:
        counts = Counts(new_tally(header.sampling, plan.scenario))
    spent_w = "NULL" if plan.policy.ack_only else _SPENT
    needless = _NEEDLESS if plan.scenario.ack_loss else "0"
    later = db.execute(
        f"SELECT stratum, weight, sent, acked, clipped, coalesce(duration_s > ?, 0), {spent_w}, "
        f"{CLIP_MASK}, {needless} FROM packets AS p WHERE point = ? AND packet >= ? "
        "ORDER BY packet",
        (header.coherence_s, point, counts.tally.packets),
    )
    for packet in later:
        counts.add(*packet)
    return counts
