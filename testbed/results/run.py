"""Reading a run file, finished or not."""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from ...core.checks import one_of
from ...core.estimation.design import final_weights
from ...drivers.safety.monitor import NO_LIGHT
from ...errors import InputError, typed
from ..planning.staging import Stage, error_budget
from ..records import Counts, DecoderMetrics
from ..settings.toml import parse_toml
from ..storage import runfile, schema
from ..storage.runfile import missing_log_warning
from ..storage.runfile import reading as reading
from .campaign import Campaign, read_points
from .decoding import Decoding, read_decodings
from .point import PointResult, measurement_fault, overspent, point_result
from .series import passes_json
from .settings import own_objects, point_settings, settings_of
from .stored import Leg, StoredRun, mark_of, origin_of, read_results, read_shared, require_point
from .table import point_json

if TYPE_CHECKING:
    from pandas import DataFrame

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


@dataclass(frozen=True, eq=False)
class Run(StoredRun):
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

    stages: tuple[Stage, ...] = field(repr=False)
    counts: tuple[Counts, ...] = field(repr=False)
    legs: tuple[Leg, ...] = field(repr=False)
    decodings: dict[int, Decoding] = field(default_factory=dict, repr=False)
    missing: str | None = None
    stored: dict[int, PointResult] = field(default_factory=dict, repr=False)

    @property
    def software(self) -> list[str]:
        """The version of fsoharq that started the run, then any other that resumed it."""
        return self._software(self.legs)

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
        from . import notebook  # pandas is slow to load

        one_of("rows", rows, ("results", "packets", "rounds"))
        settings = [each | {"status": self.status} for each in settings_rows(self)]
        if rows == "results":
            return notebook.results_frame(self.points, settings)
        if rows == "packets":
            return notebook.sent_frame(self.packets(), settings)
        joined = "rounds JOIN packets USING (point, packet)"
        rounds = self._array(joined, _CLIPPED_ROUND, None, ROUND_CLIPPED)
        merged = notebook.merged_rounds(rounds, self.packets(), self.fades(), self.receptions())
        return notebook.sent_frame(merged, settings)

    def _repr_html_(self) -> str:
        from .notebook import html_of  # pandas and matplotlib are slow to load

        return html_of(self._heading, self.points, self.warnings, mark_of([self]))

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
        if point is not None:
            require_point(point, len(self.stages))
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
        return self._summary() | {
            "sampling": self.header.sampling,
            "timing": self.header.timing,
            "faded_by": self.faded_by,
            "drift_db": self.drift_db(),
            "warnings": self.warnings,
            "points": [point_json(point) for point in self.points],
            **passes_json(self.points),
        }


def settings_rows(run: Run) -> list[dict[str, Any]]:
    """For each point: its settings, the software, the bench and the calibration, as a flat row."""
    origin = origin_of(run, run.software, power_scale=run.power_scale)
    return [each | origin for each in point_settings(run.header, run.stages, run.name)]


@typed
def open_run(path: str | PathLike[str]) -> Run | Campaign:
    """Read a run file. Safe during the run, and never changes the data.

    Parameters
    ----------
    path
        The file, from this release or an earlier one.

    Returns
    -------
    Run or Campaign
        The run as it stands now. A file that `play` made gives a `Campaign`.
    """
    path = Path(path)
    held = path.is_file() and runfile.claim(path).taken()
    missing = None if held else missing_log_warning(path)
    with reading(path, packets=False) as db:
        shared = read_shared(db, path, held=held)
        if plan := schema.read_campaign(db):
            return Campaign(**shared, missing=missing, plan=plan, points=read_points(db, plan))
        decodings, stages = read_decodings(db), schema.read_stages(db)
        stored = read_results(db, [stage.plan for stage in stages], decodings)
        counts = tuple(
            schema.read_counts(db, shared["header"], point, stage.plan)
            for point, stage in enumerate(stages)
        )
    return Run(
        **shared, missing=missing, stages=stages, counts=counts, decodings=decodings, stored=stored
    )


def misses_precision(result: PointResult, precision: float) -> bool:
    """Whether any round's statistical interval is wider than ±`precision` of its outage."""
    if (found := result.measured) is None:
        return True
    rounds = zip(found.outage, found.low, found.high, strict=True)
    return any(max(high - at, at - low) > precision * at for at, low, high in rounds)


RunSource = Run | Campaign | str | PathLike[str]


def as_stored(source: RunSource) -> Run | Campaign:
    if not isinstance(source, Run | Campaign | str | PathLike):
        raise InputError(f"Expected a Run or a run file's path, not a {type(source).__name__}.")
    return source if isinstance(source, Run | Campaign) else open_run(source)


def as_run(source: RunSource) -> Run:
    """For work that needs packets of HARQ."""
    if isinstance(run := as_stored(source), Campaign):
        raise InputError(f"{run.path} is a playback campaign, and this needs a run of HARQ.")
    return run
