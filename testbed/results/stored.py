"""What every run file holds, and a finished point's result, which no later version recomputes."""

import dataclasses
import json
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_type_hints

from ...calibration import Calibration
from ...core import Plan
from ...drivers.roles import Identity
from ...drivers.sim import SimConfig
from ...errors import InputError, whole
from ..records import Event
from ..settings.toml import parse_toml
from ..storage.schema import Header, from_json, read_header, to_json
from .decoding import Decoding
from .point import PointResult

Status = Literal["complete", "running", "stopped", "failed", "interrupted"]


class Leg(NamedTuple):
    """One session of a run, from its start or a resume. A kill leaves the last three None."""

    started_s: float
    software: str
    bench: str
    ended_s: float | None
    status: Status | None
    reason: str | None


@dataclass(frozen=True, eq=False)
class StoredRun:
    """What a run of HARQ and a playback campaign share. `Run` explains the attributes."""

    path: Path
    status: Status
    reason: str
    calibration: Calibration = field(repr=False)
    identities: dict[str, Identity] = field(repr=False)
    simulator: SimConfig | None = field(repr=False)
    events: tuple[Event, ...] = field(repr=False)
    header: Header = field(repr=False)

    @property
    def simulated(self) -> bool:
        """Whether any instrument was simulated."""
        return self.header.simulated

    @cached_property
    def faded_by(self) -> str:
        """What faded the light: "attenuator", "laser" or "path"."""
        fading = parse_toml(self.header.bench, "bench").get("fading")
        return "attenuator" if fading is None else str(fading.get("by", "path"))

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
    def _heading(self) -> str:
        bench = ", SIMULATED bench" if self.simulated else ""
        return f"{self.name}: {self.status}{bench}, seed {self.seed}"

    def _summary(self) -> dict[str, Any]:
        return {
            "run": str(self.path),
            "name": self.name,
            "software": self.header.software,
            "status": self.status,
            "reason": self.reason,
            "simulated": self.simulated,
            "seed": self.seed,
            "calibration_uncertainty_db": self.calibration.uncertainty_db,
            "faults": len(self.faults),
            "notes": self.notes,
        }

    def _software(self, legs: Sequence[Leg]) -> list[str]:
        return list(dict.fromkeys([self.header.software, *(leg.software for leg in legs)]))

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


def require_point(point: int, points: int) -> None:
    if not whole(0, points - 1).accepts(point):
        raise InputError(f"point must be from 0 to {points - 1}, not {point!r}.")


def origin_of(run: StoredRun, software: Sequence[str], **bench: object) -> dict[str, Any]:
    """The software, the calibration and the bench, as a flat row."""
    calibration = run.calibration
    return {
        "software": " then ".join(software),
        "simulated": run.simulated,
        **({"simulator_seed": run.simulator.seed} if run.simulator else {}),
        "calibrated": calibration.created.isoformat(timespec="seconds"),
        "calibration_uncertainty_db": calibration.uncertainty_db,
        "wavelength_m": calibration.wavelength_m,
        "path_loss_db": calibration.path_loss_db,
        **({"faded_by": "laser"} if run.faded_by == "laser" else {}),
        **bench,
        **{role: str(identity) for role, identity in run.identities.items()},
    }


def read_shared(db: sqlite3.Connection, path: Path, *, held: bool) -> dict[str, Any]:
    """The fields of a `StoredRun`, and its legs. A file that is `held` has a controller at work."""
    header = read_header(db)
    legs = tuple(Leg(*row) for row in db.execute("SELECT * FROM legs ORDER BY rowid"))
    status: Status = "running" if held else "interrupted"
    reason = "" if held else "the controller was killed, or could not record how it ended"
    if legs and legs[-1].status:
        status, reason = legs[-1].status, legs[-1].reason or ""
    identities = json.loads(header.identities)
    return {
        "path": path,
        "status": status,
        "reason": reason,
        "calibration": Calibration.from_json(header.calibration),
        "identities": {role: Identity(**who) for role, who in identities.items()},
        "simulator": SimConfig(**json.loads(header.simulator)) if header.simulator else None,
        "events": tuple(Event(*row) for row in db.execute("SELECT * FROM events ORDER BY rowid")),
        "header": header,
        "legs": legs,
    }


def mark_of(runs: Sequence[StoredRun]) -> str:
    """What a chart of these runs must say: that they are simulated, or unfinished."""
    notes = []
    if any(run.simulated for run in runs):
        notes.append("SIMULATED" if all(run.simulated for run in runs) else "partly SIMULATED")
    if any(run.status != "complete" for run in runs):
        notes.append("unfinished")
    return ", ".join(notes)


# All but the plan and the decoder's metrics, which the file holds already.
_FIELDS = {
    name: kind
    for name, kind in get_type_hints(PointResult).items()
    if name not in ("plan", "decoding")
}
_Stored: Any = dataclasses.make_dataclass(
    "_Stored",
    [
        (each.name, _FIELDS[each.name], dataclasses.field(default=each.default))
        for each in dataclasses.fields(PointResult)
        if each.name in _FIELDS
    ],
)


def result_text(result: PointResult) -> str:
    return to_json(dataclasses.asdict(_Stored(*(getattr(result, name) for name in _FIELDS))))


def read_results(
    db: sqlite3.Connection, plans: list[Plan], decodings: dict[int, Decoding]
) -> dict[int, PointResult]:
    return {
        point: PointResult(
            plans[point], decoding=decodings.get(point), **vars(from_json(_Stored, text))
        )
        for point, text in db.execute("SELECT point, result FROM results")
    }
