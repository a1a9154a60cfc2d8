"""Reading a run file, finished or not."""

import json
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...calibration import Calibration
from ...core.checks import one_of
from ...core.estimation.design import final_weights
from ...drivers.roles import Identity
from ...drivers.sim import SimConfig
from ...errors import InputError, typed, whole
from ..planning.staging import Stage, error_budget
from ..records import NO_LIGHT, Counts, DecoderMetrics, Event
from ..settings.toml import parse_toml
from ..storage import runfile, schema
from ..storage.leftovers import parted_from_log
from ..storage.runfile import reading as reading
from ..storage.schema import Header
from .decoding import Decoding, read_decodings
from .point import PointResult, measurement_fault, overspent, point_result
from .settings import own_objects, point_settings, settings_of
from .stored import read_results
from .table import point_json

if TYPE_CHECKING:
    from pandas import DataFrame

Status = Literal["complete", "running", "stopped", "failed", "interrupted"]

# SQL for `clipped`: that of the attenuator, or else 1 where the oscilloscope clipped.
_PACKET_CLIPPED = f"CASE WHEN {schema.CLIP_MASK} THEN 1 ELSE clipped END"
ROUND_CLIPPED = f"CASE WHEN ({schema.CLIP_MASK} >> (round - 1)) & 1 THEN 1 ELSE clipped END"
_PACKET = np.dtype(
    [
        ("point", "i4"),
        ("packet", "i8"),
        ("fade", "f8"),
        ("weight", "f8"),
        ("clipped", "i1"),
        ("time_s", "f8"),
        ("duration_s", "f8"),
        ("sent", "i2"),
        ("acked", "?"),
    ]
)
_KEY = [("point", "i4"), ("packet", "i8"), ("round", "i2")]
_ROUND = np.dtype([*_KEY, ("power_w", "f8"), ("reading", "f8"), ("ack", "?")])
_CLIPPED_ROUND = np.dtype([*_ROUND.descr, ("clipped", "i1")])
_FADE = np.dtype([*_KEY, ("fade", "f8")])
_RECEPTION = np.dtype(
    _KEY
    + [
        (name, "?" if name in ("crc", "undetected") else "f8")
        for name in DecoderMetrics._fields[1:]
    ]
)


class Leg(NamedTuple):
    """One session of a run, from its start or a resume. A kill leaves the last three None."""

    started_s: float
    software: str
    bench: str
    ended_s: float | None
    status: Status | None
    reason: str | None


@dataclass(frozen=True, eq=False)
class Run:
    """A run as it stood when opened. The packets stay on disk until asked for.

    Attributes
    ----------
    path
        The run file.
    status, reason
        "complete", "running", "stopped", "failed" or "interrupted", and why.
    calibration, identities
        The bench's calibration, and the identities that its instruments gave.
    simulator
        The settings of the run's own simulated bench, if it had one.
    events, legs
        The log, and each session of the run: the first, and each resume.
    header, stages, counts, decodings, stored
        The file's records, from which `points` is made.
    missing
        A warning, if the file's last packets may not be with it.
    """

    path: Path
    status: Status
    reason: str
    calibration: Calibration = field(repr=False)
    identities: dict[str, Identity] = field(repr=False)
    simulator: SimConfig | None = field(repr=False)
    events: tuple[Event, ...] = field(repr=False)
    header: Header = field(repr=False)
    stages: tuple[Stage, ...] = field(repr=False)
    counts: tuple[Counts, ...] = field(repr=False)
    legs: tuple[Leg, ...] = field(repr=False)
    decodings: dict[int, Decoding] = field(default_factory=dict, repr=False)
    missing: str | None = None
    stored: dict[int, PointResult] = field(default_factory=dict, repr=False)

    @property
    def simulated(self) -> bool:
        """Whether any instrument was simulated."""
        return self.header.simulated

    @property
    def seed(self) -> int:
        """The seed that fixed the fades."""
        return self.header.seed

    @cached_property
    def name(self) -> str:
        """The name it was last given, or the experiment's `run.name`, or else the file's."""
        table = parse_toml(self.header.experiment, "experiment").get("run", {})
        names = [table.get("name", ""), *(each.text for each in self.events if each.kind == "name")]
        return " ".join(names[-1].split()) or self.path.stem

    @property
    def state(self) -> str:
        """The status with its reason, in words."""
        reason = self.reason or self.status
        return reason if reason.startswith(self.status) else f"{self.status}: {reason}"

    @property
    def software(self) -> list[str]:
        """The version of fsoharq that started the run, then any other that resumed it."""
        return list(dict.fromkeys([self.header.software, *(leg.software for leg in self.legs)]))

    @property
    def own(self) -> dict[str, str]:
        """The names of the user's own policy, receiver, codec and channel, where it had any."""
        return own_objects(self.stages)

    def settings(self) -> dict[str, dict[str, Any]]:
        """Give the experiment's tables, with every default and the seed filled in.

        Returns
        -------
        dict
            As an experiment file has them, so that `run(old.settings())` repeats the run.
        """
        return settings_of(self.header, self.stages)

    def to_dataframe(
        self, rows: Literal["results", "packets", "rounds"] = "results"
    ) -> "DataFrame":
        """Give the run as a tidy pandas table, in which each row carries its point's settings.

        Parameters
        ----------
        rows
            "results" has one row for each point and round, with `outage`, its statistical `low`
            and `high`, `total_low`, `total_high`, `theory` and `ratio`. "packets" and "rounds"
            have one row for each that was sent; weigh them by `weight`.

        Returns
        -------
        pandas.DataFrame
            In SI units, which the columns' names give.
        """
        from . import frames  # pandas is slow to load

        one_of("rows", rows, ("results", "packets", "rounds"))
        settings = [each | {"status": self.status} for each in settings_rows(self)]
        if rows == "results":
            return frames.results_frame(self.points, settings)
        if rows == "packets":
            return frames.sent_frame(self.packets(), settings)
        joined = "rounds JOIN packets USING (point, packet)"
        rounds = self._array(joined, _CLIPPED_ROUND, None, ROUND_CLIPPED)
        merged = frames.merged_rounds(rounds, self.packets(), self.fades(), self.receptions())
        return frames.sent_frame(merged, settings)

    def _repr_html_(self) -> str:
        from .notebook import html_of  # pandas and matplotlib are slow to load

        bench = ", SIMULATED bench" if self.simulated else ""
        heading = f"{self.name}: {self.status}{bench}, seed {self.seed}"
        return html_of(heading, self.points, self.warnings, mark_of([self]))

    def texts(self, kind: str) -> list[str]:
        """Give what the events of one kind said.

        Parameters
        ----------
        kind
            "fault", "warning", "notice" or "note".

        Returns
        -------
        list of str
            Each text once.
        """
        return list(dict.fromkeys(event.text for event in self.events if event.kind == kind))

    @property
    def notes(self) -> list[str]:
        """The operator's notes."""
        return self.texts("note")

    @property
    def faults(self) -> list[Event]:
        """The instruments' faults that were retried."""
        return [event for event in self.events if event.kind == "fault"]

    @property
    def warnings(self) -> list[str]:
        """All that a reader of the results should be warned of, in sentences."""
        found = self.texts("warning") + ([self.missing] if self.missing else [])
        if dark := sum(NO_LIGHT in fault.text for fault in self.faults):
            packets = sum(counts.tally.packets for counts in self.counts)
            found.append(
                f"The light went missing {dark:,} time(s) in {packets:,} packets. Those were sent "
                "again and are not in the outage, but a link with such drop-outs would lose them."
            )
        if overran := sum(counts.overran for counts in self.counts):
            found.append(
                f"In {overran:,} packets the rounds outlasted the coherence time, so they did "
                "not all see one fade, as the theory assumes."
            )
        found += [text for at in self.decodings if (text := measurement_fault(self.points[at]))]
        found += self._precision_warnings()
        pairs = zip(self.stages, self.counts, strict=True)
        return found + [text for stage, counts in pairs if (text := overspent(stage.plan, counts))]

    def _precision_warnings(self) -> list[str]:
        header, points = self.header, len(self.stages)
        capped = [at for at, each in enumerate(self.counts) if each.tally.packets >= header.packets]
        if not header.precision:
            return []
        missed = sum(misses_precision(self.points[at], header.precision) for at in capped)
        if not missed:
            return []
        where = f" at {missed:,} of the {points:,} points" if points > 1 else ""
        return [
            f"The precision of {100 * header.precision:g}% was not reached{where}, as run.packets "
            f"allows only {header.packets:,}."
        ]

    def drifts_db(self, point: int | None = None) -> list[float]:
        """Give the reference readings.

        Parameters
        ----------
        point
            A point's number, from 0; None for all.

        Returns
        -------
        list of float
            The path's gain against the calibration's, in dB of light.
        """
        return [
            event.drift_db
            for event in self.events
            if event.drift_db is not None and point in (None, event.point)
        ]

    def drift_db(self, point: int | None = None) -> float | None:
        """Give the reference reading that is furthest from the calibration.

        Parameters
        ----------
        point
            A point's number, from 0; None for all.

        Returns
        -------
        float or None
            In dB of light; None if there was no such reading.
        """
        return max(self.drifts_db(point), key=abs, default=None)

    @cached_property
    def points(self) -> tuple[PointResult, ...]:
        """Each point's result."""
        return tuple(
            self.stored.get(point) or self.result(point, counts, self.drifts_db(point))
            for point, counts in enumerate(self.counts)
        )

    def result(self, point: int, counts: Counts, drifts_db: Sequence[float]) -> PointResult:
        """Work out a point's result from records that may be newer than the file's.

        Parameters
        ----------
        point
            Its number, from 0.
        counts
            As in a `Progress` record.
        drifts_db
            Its reference readings, in dB.

        Returns
        -------
        PointResult
            As in `points`.
        """
        stage, calibration = self.stages[point], self.calibration
        return point_result(
            stage.plan,
            counts,
            calibration.uncertainty_db,
            len(self.stages),
            error_budget(stage, calibration, self.power_scale),
            drifts_db,
            self.decodings.get(point),
            stage.stream,
        )

    @cached_property
    def power_scale(self) -> float:
        """The watts that the laser gave for each watt of the experiment."""
        # Not through `parse_bench`: a run opens without the plug-ins that its bench needed.
        return float(parse_toml(self.header.bench, "bench").get("power_scale", 1.0))

    def _array(
        self, table: str, dtype: np.dtype[Any], point: int | None, clipped: str = _PACKET_CLIPPED
    ) -> NDArray[Any]:
        if point is not None and not whole(0, len(self.stages) - 1).accepts(point):
            raise InputError(f"point must be from 0 to {len(self.stages) - 1}, not {point!r}.")
        names = [clipped if name == "clipped" else name for name in dtype.names or ()]
        query = f"SELECT {', '.join(names)} FROM {table} WHERE point BETWEEN ? AND ?"
        span = (0, len(self.stages)) if point is None else (int(point), int(point))
        with reading(self.path) as db:
            rows = np.fromiter(db.execute(query, span), dtype)
            if table == "packets" and self.header.sampling == "adaptive" and rows.size:
                points = np.unique(rows["point"]).tolist()
                rows["weight"] = np.concatenate([self.weights(db, each) for each in points])
        return rows

    def weights(self, db: sqlite3.Connection, point: int) -> NDArray[np.float64]:
        """Give the weights of a point's packets. An adaptive one's is known only from the others.

        Parameters
        ----------
        db
            An open connection to the run file.
        point
            Its number, from 0.

        Returns
        -------
        ndarray
            Those for which the outage is the mean of weight × failed.
        """
        query = "SELECT stratum, weight FROM packets WHERE point = ? ORDER BY packet"
        rows = np.fromiter(db.execute(query, (point,)), [("stratum", "i8"), ("weight", "f8")])
        return final_weights(self.counts[point].tally, rows["stratum"], rows["weight"])

    def packets(self, point: int | None = None) -> NDArray[Any]:
        """Read the packets.

        Parameters
        ----------
        point
            A point's number, from 0; None for all.

        Returns
        -------
        ndarray
            Structured, one row a packet: point, packet, fade, weight, clipped, time_s, duration_s,
            sent, acked. `clipped` is 1 or -1 for a fade above or below the attenuator's range, and
            1 in real timing if the oscilloscope clipped any of the packet's rounds.
        """
        return self._array("packets", _PACKET, point)

    def rounds(self, point: int | None = None) -> NDArray[Any]:
        """Read the rounds.

        Parameters
        ----------
        point
            A point's number, from 0; None for all.

        Returns
        -------
        ndarray
            Structured, one row a round: point, packet, round, power_w, reading, ack.
        """
        return self._array("rounds", _ROUND, point)

    def fades(self, point: int | None = None) -> NDArray[Any]:
        """Read each round's fade, under time-correlated fading.

        Parameters
        ----------
        point
            A point's number, from 0; None for all.

        Returns
        -------
        ndarray
            Structured, one row a round: point, packet, round, fade.
        """
        return self._array("fades", _FADE, point)

    def receptions(self, point: int | None = None) -> NDArray[Any]:
        """Read the decoder's metrics. What is unknown is NaN.

        Parameters
        ----------
        point
            A point's number, from 0; None for all.

        Returns
        -------
        ndarray
            Structured, one row for each transmitted round of a coded point: point, packet, round,
            version, snr_db, clock_ppm, bit_errors, bits, iterations, crc, undetected, own_noise,
            added_noise.
        """
        return self._array("receptions", _RECEPTION, point)

    def summary(self) -> dict[str, Any]:
        """What `fsoharq show --json` prints."""
        return {
            "run": str(self.path),
            "name": self.name,
            "software": self.header.software,
            "status": self.status,
            "reason": self.reason,
            "simulated": self.simulated,
            "seed": self.seed,
            "sampling": self.header.sampling,
            "timing": self.header.timing,
            "calibration_uncertainty_db": self.calibration.uncertainty_db,
            "drift_db": self.drift_db(),
            "faults": len(self.faults),
            "warnings": self.warnings,
            "notes": self.notes,
            "points": [point_json(point) for point in self.points],
        }


def mark_of(runs: Sequence[Run]) -> str:
    """What a chart of these runs must say: that they are simulated, or unfinished."""
    notes = []
    if any(run.simulated for run in runs):
        notes.append("SIMULATED" if all(run.simulated for run in runs) else "partly SIMULATED")
    if any(run.status != "complete" for run in runs):
        notes.append("unfinished")
    return ", ".join(notes)


def settings_rows(run: Run) -> list[dict[str, Any]]:
    """For each point: its settings, the software, the bench and the calibration, as a flat row."""
    calibration = run.calibration
    origin = {
        "software": " then ".join(run.software),
        "simulated": run.simulated,
        **({"simulator_seed": run.simulator.seed} if run.simulator else {}),
        "calibrated": calibration.created.isoformat(timespec="seconds"),
        "calibration_uncertainty_db": calibration.uncertainty_db,
        "wavelength_m": calibration.wavelength_m,
        "path_loss_db": calibration.path_loss_db,
        "power_scale": run.power_scale,
        **{role: str(identity) for role, identity in run.identities.items()},
    }
    return [each | origin for each in point_settings(run.header, run.stages, run.name)]


@typed
def open_run(path: str | PathLike[str]) -> Run:
    """Read a run file. Safe during the run, and never changes the data.

    Parameters
    ----------
    path
        The file, from this release or an earlier one.

    Returns
    -------
    Run
        The run as it stands now.
    """
    path = Path(path)
    held = path.is_file() and runfile.claim(path).taken()
    missing = None if held else parted_from_log(path)
    with reading(path, packets=False) as db:
        decodings = read_decodings(db)
        header, stages = schema.read_header(db), schema.read_stages(db)
        stored = read_results(db, [stage.plan for stage in stages], decodings)
        counts = tuple(
            schema.read_counts(db, header, point, stage.plan) for point, stage in enumerate(stages)
        )
        events = tuple(Event(*row) for row in db.execute("SELECT * FROM events ORDER BY rowid"))
        legs = tuple(Leg(*row) for row in db.execute("SELECT * FROM legs ORDER BY rowid"))
        calibration = Calibration.from_json(header.calibration)
        identities = {role: Identity(**who) for role, who in json.loads(header.identities).items()}
        simulator = SimConfig(**json.loads(header.simulator)) if header.simulator else None
    status: Status = "running" if held else "interrupted"
    reason = "" if held else "the controller was killed, or could not record how it ended"
    if legs and legs[-1].status:
        status, reason = legs[-1].status, legs[-1].reason or ""
    return Run(
        path,
        status,
        reason,
        calibration,
        identities,
        simulator,
        events,
        header,
        stages,
        counts,
        legs,
        decodings,
        missing,
        stored,
    )


def misses_precision(result: PointResult, precision: float) -> bool:
    """Whether any round's statistical interval is wider than ±`precision` of its outage."""
    if (found := result.measured) is None:
        return True
    rounds = zip(found.outage, found.low, found.high, strict=True)
    return any(max(high - at, at - low) > precision * at for at, low, high in rounds)


RunSource = Run | str | PathLike[str]


def as_run(source: RunSource) -> Run:
    if not isinstance(source, Run | str | PathLike):
        raise InputError(f"Expected a Run or a run file's path, not a {type(source).__name__}.")
    return source if isinstance(source, Run) else open_run(source)
