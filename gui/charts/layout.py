"""The instruments along the optical path, with their limits and the findings of a check."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...calibration import Calibration
from ...drivers.roles import Role
from ...testbed.operations.checks import Finding
from ...testbed.settings import units
from ...testbed.settings.bench import Bench

TITLES: dict[Role, str] = {
    "laser": "Laser",
    "generator": "Modulator",
    "range_attenuator": "Range attenuator",
    "attenuator": "Attenuator",
    "detector": "Detector",
}
_OF_THE_BENCH = ("limits", "calibration")


@dataclass(frozen=True)
class PathElement:
    """`most` is the most light that the bench's limits let reach it, or leave the laser."""

    role: Role
    driver: str
    limit: str = ""
    most: str = ""


def loss_db(bench: Bench, calibration: Calibration | None) -> float | None:
    return calibration.path_loss_db if calibration else bench.tables.path_loss_db


def path_elements(bench: Bench, calibration: Calibration | None) -> list[PathElement]:
    """As the limits do, this takes all of the path's loss to lie just before the detector."""
    launch_w = min(bench.launch_limits_w(calibration).values())
    found = []
    if transmitter := bench.tables.transmitter:
        launch_w, power = transmitter.power_w, units.show(transmitter.power_w, "W", 3)
        found.append(PathElement("laser", "a transmitter", "none", power))
    arriving_w = launch_w * 10 ** (-(loss_db(bench, calibration) or 0.0) / 10)
    for role in TITLES:
        if table := getattr(bench.tables, role):
            limit_w = table.max_power_w if role == "laser" else table.max_input_w
            limit = units.show(limit_w, "W", 3) if limit_w else "not given"
            most = units.show(arriving_w if role == "detector" else launch_w, "W", 3)
            found.append(PathElement(role, table.driver, limit, most))
    return found


def by_instrument(findings: Sequence[Finding]) -> dict[str, list[Finding]]:
    """A check names an instrument and then its parts. What belongs to none is under ""."""
    found: dict[str, list[Finding]] = {}
    role = ""
    for each in findings:
        subject = "laser" if each.subject == "transmitter" else each.subject
        role = subject if subject in TITLES else role
        found.setdefault("" if each.subject in _OF_THE_BENCH else role, []).append(each)
    return found
