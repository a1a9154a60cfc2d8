"""How points make series, each labelled by what sets it apart from the others."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ...core import Plan
from ...core.checks import Floats
from ...errors import InputError
from ..planning.detection import detection_of
from ..planning.own import own_names
from ..planning.points import ELEVATION, SCHEME_NAMES, TARGET, condition_text, condition_title
from ..settings import units
from .point import PointResult
from .table import last_row

SweepAxis = str
"""One of `SCENARIO_AXES`, or the name of a number among a scenario's conditions."""

SCENARIO_AXES = ("snr_db", "rate", "rounds", "round_interval_s", "average_w", "peak_w", "ack_loss")

AXIS_TITLES = {
    "round": "Round",
    "snr_db": "SNR at 1 W (dB)",
    "rate": "Rate R (bit/use)",
    "rounds": "Rounds J",
    "round_interval_s": "Wait between rounds (ms)",
    "average_w": "Budget P0, summed over rounds (mW)",
    "peak_w": "Peak power Pmax (mW)",
    "ack_loss": "Chance of losing an ACK",
    ELEVATION: "Elevation (degrees)",
}
_ALWAYS = ("scheme", "method")
_IN_THOUSANDTHS = ("s", "W")  # the units whose axes are in ms and mW


@dataclass(frozen=True)
class Origin:
    """The run that a point is of. `facts` are its other settings, as a legend has them."""

    name: str = ""
    named: bool = False  # by the user, and not after its file
    facts: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class PointSeries:
    """Points that differ only along one axis, in rising order. `points` index the plans."""

    label: str
    points: tuple[int, ...]
    x: tuple[float, ...]


def axis_title(axis: SweepAxis) -> str:
    title, unit = condition_title(axis), units.unit_of(axis)
    title = title.capitalize() if title.isascii() and len(title) > 1 else title
    unit = f"m{unit}" if unit in _IN_THOUSANDTHS else unit
    return AXIS_TITLES.get(axis) or (f"{title} ({unit})" if unit else title)


def _moving(plan: Plan, axis: SweepAxis | None) -> set[SweepAxis | None]:
    """The settings that change along an axis."""
    together = plan.scenario.conditions.together
    return {axis, *(key for key in together if axis in together and key not in _ALWAYS)}


def facts_of(plan: Plan, axis: SweepAxis | None = None) -> dict[str, str]:
    """Each setting of a plan as a legend has it, less whatever changes along `axis`.

    What follows from other settings, such as the budget from a target outage, is left out.
    """
    scenario, show, moving = plan.scenario, units.show, _moving(plan, axis)
    snr = f"{scenario.snr_db:.4g} dB"
    if scenario.downlink:
        snr = f"{scenario.snr_db + 2 * scenario.downlink.loss_db:.4g} dB at the zenith"
    own, form = own_names(plan), detection_of(plan).form
    wait_s = scenario.round_interval_s
    # Fixed powers are cut to each J, so along that axis they would set every point apart.
    fixed = "/".join(f"{1e3 * each:.4g}" for each in plan.powers_w) + " mW"
    code = f"{form.title}, {form.modulation.upper()}" if form else ""
    if form and "rate" in moving:  # The code's length and its modulation follow the rate.
        code = f"{own.get('codec', 'NR LDPC')}, k = {form.k}"
    facts = {
        "scheme": SCHEME_NAMES[scenario.scheme],
        "method": own.get("policy") or plan.method,
        "levels": fixed if plan.method == "fixed" and "rounds" not in moving else "",
        "code": code,
        "receiver": own.get("receiver", ""),
        "rounds": f"J = {scenario.rounds}",
        "rate": f"R = {scenario.rate:g}",
        "snr_db": snr,
        "round_interval_s": "" if wait_s is None else f"{show(wait_s, 's')} apart",
        "average_w": f"P0 = {show(scenario.average_w, 'W')}",
        "peak_w": f"Pmax = {show(scenario.peak_w, 'W')}",
        "ack_loss": condition_text("ack_loss", scenario.ack_loss) if scenario.ack_loss else "",
    }
    facts |= {name: condition_text(name, value) for name, value in scenario.conditions.given}
    facts |= dict.fromkeys(scenario.conditions.derived, "")
    return {key: text for key, text in facts.items() if key not in moving}


def along(plan: Plan, axis: SweepAxis) -> float | None:
    """A point's place on an axis, in the unit of that axis's title."""
    scenario = plan.scenario
    given = dict(scenario.conditions.given)
    value = getattr(scenario, axis) if axis in SCENARIO_AXES else given.get(axis)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return value * (1e3 if units.unit_of(axis) in _IN_THOUSANDTHS else 1.0)


def axes_of(plans: Sequence[Plan]) -> list[SweepAxis]:
    """Those on which every plan has a place. The elevation and the like come first."""
    names = (name for plan in plans for name, _ in plan.scenario.conditions.given)
    conditions = sorted(dict.fromkeys(names), key=lambda name: (name != ELEVATION, name == TARGET))
    offered = (*conditions, *SCENARIO_AXES)
    return [axis for axis in offered if all(along(plan, axis) is not None for plan in plans)]


def _side_by_side(facts: Sequence[Mapping[str, str]]) -> Sequence[Mapping[str, str]]:
    """That no ACK is lost goes without saying, except beside a point that loses some."""
    if not any(each.get("ack_loss") for each in facts):
        return facts
    none = condition_text("ack_loss", 0.0)
    return [{**each, "ack_loss": each.get("ack_loss") or none} for each in facts]


def labels_of(facts: Sequence[Mapping[str, str]]) -> list[str]:
    """Each set of facts in words, less those that all share."""
    facts = _side_by_side(facts)
    keys = dict.fromkeys(key for each in facts for key in each)
    varying = [key for key in keys if len({each.get(key, "") for each in facts}) > 1]
    if not varying or set(varying) & set(_ALWAYS):
        varying = [*_ALWAYS, *(key for key in varying if key not in _ALWAYS)]
    labels = [", ".join(filter(None, map(each.get, varying))) for each in facts]
    if all(labels):
        return labels
    usual = [", ".join(each[key] for key in _ALWAYS) for each in facts]
    return [", ".join(filter(None, both)) for both in zip(usual, labels, strict=True)]


def point_names(plans: Sequence[Plan]) -> tuple[list[str], str]:
    """What sets each point apart, and the settings that all of them share."""
    facts = _side_by_side([facts_of(plan) for plan in plans])
    shared = [key for key, text in facts[0].items() if all(one.get(key) == text for one in facts)]
    names = [
        ", ".join(text for key, text in each.items() if text and key not in shared)
        for each in facts
    ]
    return names, ", ".join(filter(None, map(facts[0].get, shared)))


def numbered(names: Sequence[str]) -> list[str]:
    """A name that is repeated gets its position after it."""
    return [f"{name} ({at})" if names.count(name) > 1 else name for at, name in enumerate(names, 1)]


def chosen_labels(usual: Sequence[str], given: Sequence[str]) -> Sequence[str]:
    """The user's labels, if there are any, in place of the usual ones."""
    if given and (not isinstance(given, list | tuple) or len(given) != len(usual)):
        raise InputError(f"Give a list of {len(usual)} labels, in place of: {'; '.join(usual)}.")
    return [str(label) for label in given] if given else usual


def _groups(
    plans: Sequence[Plan], axis: SweepAxis | None, origins: Sequence[Origin]
) -> dict[tuple[str, str], list[int]]:
    origins = origins or [Origin()] * len(plans)
    facts = []
    for plan, origin in zip(plans, origins, strict=True):
        others = {key: text for key, text in origin.facts.items() if key not in _moving(plan, axis)}
        facts.append(facts_of(plan, axis) | others)
    labels = labels_of(facts)
    alike: dict[str, dict[str, list[int]]] = {}
    for point, label in enumerate(labels):
        alike.setdefault(label, {}).setdefault(origins[point].name, []).append(point)
    several = len({each.name for each in origins}) > 1
    groups: dict[tuple[str, str], list[int]] = {}
    for label, by_run in alike.items():
        points = [point for own in by_run.values() for point in own]
        repeated = len({axis and along(plans[point], axis) for point in points}) < len(points)
        named = all(origins[point].named for point in points)
        # Runs of one point each, such as one for each SNR, make a curve together.
        lone = len(by_run) == len(points) > 1
        if several and (repeated or (named and not lone)):
            groups |= {(name, label): own for name, own in by_run.items()}
        else:
            groups["", label] = points
    return groups


def sweep_axis(plans: Sequence[Plan], origins: Sequence[Origin] = ()) -> SweepAxis | None:
    """The axis that joins the most points; None if they are best shown by round."""
    sizes = {}
    derived = {name for plan in plans for name in plan.scenario.conditions.derived}
    for axis in axes_of(plans):
        if axis not in derived and len({along(plan, axis) for plan in plans}) > 1:
            sizes[axis] = len(_groups(plans, axis, origins))
    best: SweepAxis | None = min(sizes, key=lambda axis: sizes[axis], default=None)
    return best if best and sizes[best] < len(plans) else None


def series_of(
    plans: Sequence[Plan], axis: SweepAxis | None, origins: Sequence[Origin] = ()
) -> list[PointSeries]:
    """With no axis, each point is a series of its own, and x counts its rounds."""
    found, groups = [], _groups(plans, axis, origins)
    alike = len({label for _, label in groups}) == 1
    for (name, facts), points in groups.items():
        label = name if name and alike else f"{name}: {facts}" if name else facts
        if axis:
            x, order = zip(*sorted((along(plans[p], axis) or 0.0, p) for p in points), strict=True)
            found.append(PointSeries(label, order, x))
            continue
        for count, point in enumerate(points):
            x = tuple(map(float, range(1, plans[point].scenario.rounds + 1)))
            found.append(PointSeries(f"{label} ({count + 1})" if count else label, (point,), x))
    return found


@dataclass(frozen=True)
class SatellitePass:
    """The payload that an overhead pass delivers between two elevations, rising and setting.

    The goodput is taken to change evenly in time from each point to the next. The interval has
    every point at the same end of its total interval. Without a goodput, the bits are None.
    """

    label: str
    points: tuple[int, ...]
    elevations_deg: tuple[float, float]
    duration_s: float
    theory_bits: float | None
    measured_bits: float | None
    measured_interval_bits: tuple[float | None, float | None]

    def __str__(self) -> str:
        lowest, highest = self.elevations_deg
        start = f"A pass between {lowest:g}° and {highest:g}° ({self.label})"
        start += f" lasts {self.duration_s:,.0f} s"
        if self.theory_bits is None:
            return f"{start}. For its data, give harq.frame_time and harq.frame_bits"
        figures = self.theory_bits, self.measured_bits, *self.measured_interval_bits
        theory, measured, low, high = (units.show(bits or 0.0, "bit") for bits in figures)
        if self.measured_bits is None:
            return f"{start}, and delivers {theory} in theory"
        return f"{start}, and delivers {measured} ({low} to {high}); theory {theory}"


def passes_of(points: Sequence[PointResult | Plan]) -> list[SatellitePass]:
    """One for each series of elevations."""
    rows = [last_row(point) for point in points]
    plans = [row.plan for row in rows]
    # Elevations whose altitudes change in step lie on different orbits.
    if ELEVATION not in axes_of(plans) or "link_altitude_m" in _moving(plans[0], ELEVATION):
        return []
    found = []
    names = "theory_goodput_bps", "goodput_bps", "goodput_total_low_bps", "goodput_total_high_bps"
    for series in series_of(plans, ELEVATION):
        own = [rows[point] for point in series.points]
        if not (steps_s := -2 * np.diff([row["from_zenith_s"] for row in own])).any():
            continue
        theory, measured, low, high = (_bits([row[name] for row in own], steps_s) for name in names)
        ends, duration_s = (series.x[0], series.x[-1]), float(steps_s.sum())
        found.append(
            SatellitePass(
                series.label, series.points, ends, duration_s, theory, measured, (low, high)
            )
        )
    return found


def _bits(rates_bps: Sequence[float | None], steps_s: Floats) -> float | None:
    if None in rates_bps:
        return None
    rates = np.array(rates_bps)
    return float((rates[1:] + rates[:-1]) / 2 @ steps_s)


def passes_json(points: Sequence[PointResult | Plan]) -> dict[str, Any]:
    """The field `passes`, if there is any."""
    found = [asdict(each) for each in passes_of(points)]
    return {"passes": found} if found else {}
