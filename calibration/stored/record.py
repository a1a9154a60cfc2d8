"""A bench's calibration: its curves, the points they came from, their uncertainty, and its file."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

from ...core.output.files import drafting
from ...drivers.roles import Identity, Role
from ...errors import InputError, Refused, StorageError
from .curves import (
    AttenuatorCurve,
    DetectorModel,
    LaserCurve,
    ModulatorCurve,
    require_not_negative,
    require_positive,
)

if TYPE_CHECKING:
    from pydantic import TypeAdapter

    from ...drivers.rig import Rig


T = TypeVar("T")

DB = 10 / math.log(10)  # decibels for a small relative change
CHECK_POINTS = 12
_STUDENT_T = 2.18  # the 97.5% point, with CHECK_POINTS degrees of freedom
USABLE = 10  # times the noise: the least signal that counts as usable
OLD = timedelta(days=30)
_AGAIN = "Run `fsoharq calibrate`."
_FORMAT, _VERSION = "fsoharq calibration", 2  # Version 1 lacks only fields that have defaults.
_MAX_BYTES = 1_000_000  # One is about 40 kB, and checking takes far more memory than the text.


@dataclass(frozen=True)
class Residual:
    """At a fresh set-point: the received power over what was asked, with its standard error."""

    power_w: float
    extra_db: float
    residual_db: float
    error_db: float


@dataclass(frozen=True)
class Budget:
    """Independent 95% bounds on the link's gain as played, in dB of light."""

    laser_db: float
    attenuator_db: float
    detector_db: float

    @property
    def total_db(self) -> float:
        return math.hypot(self.laser_db, self.attenuator_db, self.detector_db)


def split(residuals: Sequence[Residual]) -> tuple[list[Residual], list[Residual]]:
    """Those of powers, and those of fades."""
    return [r for r in residuals if not r.extra_db], [r for r in residuals if r.extra_db]


def bound_db(values_db: Iterable[float]) -> float:
    """The 95% bound on one more value like these."""
    squares = [each**2 for each in values_db]
    return _STUDENT_T * math.sqrt(sum(squares) / max(len(squares), 1))


def uncertainty_db(*curves: tuple[Sequence[Residual], float]) -> float:
    """The 95% bound on received power as played.

    Each curve gives its residuals, and the standard error in dB of its least certain knot. The
    residuals are spread over the whole curve, so alone they would understate its faint end.
    """
    bounds_db = (
        max(bound_db(max(abs(r.residual_db), r.error_db) for r in residuals), 2 * worst_error_db)
        for residuals, worst_error_db in curves
    )
    return math.hypot(*bounds_db)


def curve_db(residuals: Sequence[Residual]) -> float:
    """A run uses only a few settings, the top power among them, so the worst must be within it."""
    sizes_db = [abs(each.residual_db) for each in residuals]
    return max([bound_db(sizes_db), *sizes_db])


@dataclass(frozen=True)
class Point:
    """A setting (amperes, or dB), and its dark-corrected reading with the standard error."""

    setting: float
    signal: float
    error: float


@dataclass(frozen=True)
class Calibration:
    """Everything a run needs to turn watts and fades into settings, and readings into watts.

    Attributes
    ----------
    created, wavelength_m, identities
        When it was made, at what wavelength in metres, and on which instruments.
    path_loss_db
        From the laser to the detector.
    gain
        The dark-corrected reading per launched watt, with each attenuator at its least (or, without
        one, with the path still) and any modulator open.
    uncertainty_db
        The 95% bound on received power as played. It leaves out any later drift. It also leaves out
        `path_loss_db` and the detector's absolute scale, which cancel in an ACK and bear only on
        the absolute launch power.
    laser, attenuator, detector, modulator, range_attenuator
        Each instrument's curve; None for one that the bench has not.
    warnings
        What the user was told.
    dark_readings, laser_points, attenuator_points
        The measurements behind the curves.
    li_table
        As imported: amperes, watts.
    residuals, range_residuals
        The checks of the curves.
    transmitter_w
        The stated power of a `[transmitter]`, which `laser` then only repeats. Such a bench may
        have no detector, and one that is calibrated `from_table` may name no instruments.
    """

    created: datetime
    wavelength_m: float
    identities: dict[Role, Identity]
    path_loss_db: float
    gain: float
    uncertainty_db: float
    laser: LaserCurve
    attenuator: AttenuatorCurve | None
    detector: DetectorModel
    warnings: tuple[str, ...] = ()
    dark_readings: tuple[float, ...] = ()
    laser_points: tuple[Point, ...] = ()
    attenuator_points: tuple[Point, ...] = ()
    li_table: tuple[tuple[float, float], ...] = ()
    residuals: tuple[Residual, ...] = ()
    modulator: ModulatorCurve | None = None
    range_attenuator: AttenuatorCurve | None = None
    range_residuals: tuple[Residual, ...] = ()
    transmitter_w: float | None = None

    def __post_init__(self) -> None:
        if self.created.utcoffset() is None:
            raise InputError("the date must have a time zone")
        require_positive("the wavelength", self.wavelength_m)
        require_positive("the gain", self.gain)
        require_not_negative("the uncertainty", self.uncertainty_db)
        optional = {
            "attenuator": self.attenuator,
            "generator": self.modulator,
            "range_attenuator": self.range_attenuator,
        }
        roles = {"laser", "detector"} | {role for role, curve in optional.items() if curve}
        if self.transmitter_w is not None:
            require_positive("the transmitter's power", self.transmitter_w)
            roles.remove("laser")
        if set(self.identities) != roles and not self.from_table:
            raise InputError(f"the identities must be those of: {', '.join(sorted(roles))}")
        rows: list[Iterable[float]] = [
            (self.path_loss_db, *self.dark_readings),
            *self.li_table,
            *(vars(point).values() for point in self.laser_points + self.attenuator_points),
            *(vars(residual).values() for residual in self.residuals + self.range_residuals),
        ]
        if not all(math.isfinite(value) for row in rows for value in row):
            raise InputError("the path loss and the raw points must be finite")

    @property
    def simulated(self) -> bool:
        """Whether any of its instruments is."""
        return any(identity.simulated for identity in self.identities.values())

    @property
    def from_table(self) -> bool:
        """Whether a transmitter's attenuator has its curve from the bench file, unmeasured."""
        return self.transmitter_w is not None and not self.attenuator_points

    def to_json(self) -> str:
        """Give the text of a calibration file."""
        document = {"format": _FORMAT, "version": _VERSION} | asdict(self)
        return json.dumps(document, indent=1, allow_nan=False, default=datetime.isoformat) + "\n"

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Read a calibration from text.

        Parameters
        ----------
        text
            What `to_json` gave, in this release or an earlier one.

        Returns
        -------
        Calibration
            Checked.
        """
        return _decode(cls, text, "The text")

    def save(self, path: Path | str) -> None:
        """Write a calibration file, whole or not at all.

        Parameters
        ----------
        path
            A file already there is kept as NAME.previous.SUFFIX.
        """
        _write(Path(path), self.to_json())

    @classmethod
    def load(cls, path: Path | str) -> Self:
        """Read a calibration file.

        Parameters
        ----------
        path
            The file, from this release or an earlier one.

        Returns
        -------
        Calibration
            Checked.
        """
        return _decode(cls, _read(Path(path)), str(path))

    def require(self, identities: Mapping[Role, Identity], wavelength_m: float) -> None:
        """Raise `Refused` unless this was made for just these instruments at this wavelength.

        Parameters
        ----------
        identities
            Who each role's instrument says it is.
        wavelength_m
            In metres.
        """
        differences = [
            f"its {role} was {self.identities.get(role, 'absent')}, "
            f"and the bench's is {identities.get(role, 'absent')}"
            for role in dict.fromkeys([*self.identities, *identities])
            if self.identities.get(role) != identities.get(role)
        ]
        if not math.isclose(wavelength_m, self.wavelength_m, rel_tol=1e-6):
            differences.append(
                f"its wavelength was {self.wavelength_m * 1e9:.7g} nm, "
                f"and the bench's is {wavelength_m * 1e9:.7g} nm"
            )
        if differences:
            raise Refused(
                f"The calibration does not fit this bench: {'; '.join(differences)}. {_AGAIN}"
            )

    def adopt(self, rig: "Rig") -> None:
        """`require` that it fits an open bench, and put the path as it was for `gain`.

        Parameters
        ----------
        rig
            The open instruments.
        """
        self.require(rig.identities, rig.wavelength_m)
        if self.modulator and rig.modulator:
            rig.modulator.open_v = self.modulator.open_v
        self.set_range(rig, 0.0)

    def set_range(self, rig: "Rig", range_db: float) -> None:
        """Lower the gain on the range attenuator, and wait until it has settled.

        Parameters
        ----------
        rig
            The open instruments.
        range_db
            By how much, in dB of light.
        """
        if curve := self.range_attenuator:
            rig.ranging.set_attenuator(curve.setting(range_db))
            rig.source.wait(curve.settle_s(curve.range_db))
        elif range_db:
            raise Refused(f"The bench has no range attenuator to set to {range_db:.3g} dB.")

    def budget(self, signal: float | None = None) -> Budget:
        """Split the uncertainty by instrument.

        Parameters
        ----------
        signal
            The dark-corrected reading that matters, against which the dark level's uncertainty
            then counts.

        Returns
        -------
        Budget
            In dB of light.
        """
        if not self.residuals:  # Without a check, it cannot be split by instrument.
            return Budget(self.uncertainty_db, 0.0, 0.0)
        (powers, fades), detector = split(self.residuals), self.detector
        groups = (powers, fades, self.range_residuals)
        detector_db = math.hypot(*(bound_db(r.error_db for r in group) for group in groups))
        if signal is not None:
            require_positive("The signal", signal)
            drift_squared = max((detector.min_signal / USABLE) ** 2 - detector.noise**2, 0.0)
            variance = detector.noise**2 / max(len(self.dark_readings), 1) + drift_squared
            detector_db = math.hypot(detector_db, DB * math.log1p(2 * math.sqrt(variance) / signal))
        attenuator_db = math.hypot(curve_db(fades), curve_db(self.range_residuals))
        return Budget(curve_db(powers), attenuator_db, detector_db)

    def age_warning(self, now: datetime | None = None) -> str | None:
        """Say whether this is over 30 days old, or dated in the future.

        Parameters
        ----------
        now
            By default, the present.

        Returns
        -------
        str or None
            A sentence for the user, if so.
        """
        age = (now or datetime.now(UTC)).astimezone(UTC) - self.created
        if age > OLD:
            return f"The calibration is {age.days} days old, and benches drift. {_AGAIN}"
        if age < -timedelta(days=1):
            return f"The calibration is dated {self.created:%Y-%m-%d}, in the future. {_AGAIN}"
        return None

    def summary(self) -> dict[str, Any]:
        """The headline figures, ready for JSON."""
        fades, range_curve, modulator = self.attenuator, self.range_attenuator, self.modulator
        return {
            "created": self.created.isoformat(),
            "wavelength_m": self.wavelength_m,
            "instruments": {role: str(identity) for role, identity in self.identities.items()},
            "simulated": self.simulated,
            "path_loss_db": self.path_loss_db,
            "gain": self.gain,
            "uncertainty_db": self.uncertainty_db,
            "worst_residual_db": max((abs(r.residual_db) for r in self.residuals), default=None),
            "transmitter_w": self.transmitter_w,
            "laser": None
            if self.transmitter_w
            else {
                "threshold_a": self.laser.threshold_a,
                "slope_w_per_a": self.laser.slope_w_per_a,
                "max_power_w": self.laser.max_power_w,
                "max_current_a": self.laser.currents_a[-1],
                "settle_s": self.laser.settle_s,
            },
            "attenuator": fades and {"range_db": fades.range_db, "settle_s": fades.settle_s(10)},
            "range_attenuator": range_curve and {"range_db": range_curve.range_db},
            "modulator": modulator
            and {
                "null_v": modulator.volts[0],
                "open_v": modulator.open_v,
                "extinction_db": modulator.extinction_db,
                "bandwidth_hz": modulator.capture and modulator.capture.bandwidth_hz,
            },
            "detector": dict(vars(self.detector)),
            "budget": dict(vars(self.budget())),
            "warnings": list(self.warnings),
        }


@cache
def _validator(kind: type) -> "TypeAdapter[Any]":
    """To build one takes longer than to check a file."""
    from pydantic import TypeAdapter

    return TypeAdapter(kind)


def _decode(kind: type[T], text: str | bytes, source: str) -> T:
    """Check the format, the version, and then every field of the dataclass `kind`."""
    from pydantic import ValidationError

    try:
        document = json.loads(text)
    except RecursionError:
        raise _damaged(source, "its lists or objects are nested too deeply") from None
    except ValueError as error:
        raise InputError(
            f"{source} is not a calibration, or is damaged: it is not valid JSON ({error})."
        ) from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError(f"{source} is not a calibration made by `fsoharq calibrate`.")
    version = document.get("version")
    if type(version) is int and version > _VERSION:
        raise InputError(
            f"{source} is a calibration of format version {version}, and this fsoharq reads up "
            f"to version {_VERSION}. Upgrade fsoharq, or calibrate again."
        )
    if type(version) is not int or version < 1:
        raise _damaged(source, "version: expected a whole number from 1")
    validator: TypeAdapter[T] = _validator(cast(type, kind))
    try:
        return validator.validate_json(json.dumps(document), strict=True)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        problem = first["msg"].removeprefix("Value error, ")
        place = ".".join(map(str, first["loc"]))
        raise _damaged(source, f"{place}: {problem}" if place else problem) from None


def _damaged(source: str, problem: str) -> InputError:
    return InputError(f"{source} is a damaged calibration ({problem}). Run `fsoharq calibrate`.")


def _read(path: Path) -> bytes:
    """Bytes, since `json` works out for itself the encoding that an editor may have left."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"There is no calibration at {path}. Run `fsoharq calibrate`.") from None
    except OSError as error:
        raise InputError(f"The calibration {path} cannot be read: {error.strerror}.") from None
    if len(data) > _MAX_BYTES:
        raise InputError(f"{path} is not a calibration: it is over {_MAX_BYTES // 10**6} MB.")
    return data


def _write(path: Path, text: str) -> None:
    """The old file is copied and not moved, so that `path` is whole at every moment."""
    data = text.encode()
    try:
        if path.exists() and (old := path.read_bytes()) != data:
            with drafting(path.with_name(f"{path.stem}.previous{path.suffix}")) as draft:
                draft.write_bytes(old)
        with drafting(path) as draft:
            draft.write_bytes(data)
    except OSError as error:
        raise StorageError(
            f"The calibration could not be written to {path}: {error.strerror or error}."
        ) from error
