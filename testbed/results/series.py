"""How points make series, each labelled by what sets it apart from the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from ...core import Plan
from ..planning.detection import detection_of
from ..planning.own import own_names
from ..settings import units

SweepAxis = Literal["snr_db", "rate", "rounds", "round_interval_s", "average_w", "peak_w"]

AXIS_TITLES = {
    "round": "Round",
    "snr_db": "SNR at 1 W (dB)",
    "rate": "Rate R (bit/use)",
    "rounds": "Rounds J",
    "round_interval_s": "Wait between rounds (ms)",
    "average_w": "Budget P0, summed over rounds (mW)",
    "peak_w": "Peak power Pmax (mW)",
}
SCHEME_NAMES = {"cc": "HARQ-CC", "ir": "HARQ-IR", "arq": "ARQ"}
_ALWAYS = ("scheme", "method")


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


def facts_of(plan: Plan, axis: SweepAxis | None = None) -> dict[str, str]:
    """Each setting of a plan as a legend has it, less whatever changes along `axis`."""
    scenario, show = plan.scenario, units.show
    own, form = own_names(plan), detection_of(plan).form
    wait_s = scenario.round_interval_s
    # Fixed powers are cut to each J, so along that axis they would set every point apart.
    fixed = "/".join(f"{1e3 * each:.4g}" for each in plan.powers_w) + " mW"
    code = f"{form.title}, {form.modulation.upper()}" if form else ""
    if form and axis == "rate":  # The code's length and its modulation follow the rate.
        code = f"{form.title.rpartition(' (')[0]}, k = {form.k}"
    facts = {
        "scheme": SCHEME_NAMES[scenario.scheme],
        "method": own.get("policy") or plan.method,
        "levels": fixed if plan.method == "fixed" and axis != "rounds" else "",
        "code": code,
        "receiver": own.get("receiver", ""),
        "rounds": f"J = {scenario.rounds}",
        "rate": f"R = {scenario.rate:g}",
        "snr_db": f"{scenario.snr_db:.4g} dB",
        "round_interval_s": "" if wait_s is None else f"{show(wait_s, 's')} apart",
        "average_w": f"P0 = {show(scenario.average_w, 'W')}",
        "peak_w": f"Pmax = {show(scenario.peak_w, 'W')}",
    }
    return {key: text for key, text in facts.items() if key != axis}


def along(plan: Plan, axis: SweepAxis) -> float | None:
    """A point's place on an axis, in the unit of that axis's title."""
    value = getattr(plan.scenario, axis)
    return value and float(value) * (1e3 if axis.endswith(("_s", "_w")) else 1)


def labels_of(facts: Sequence[Mapping[str, str]]) -> list[str]:
    """Each set of facts in words, less those that all share."""
    keys = dict.fromkeys(key for each in facts for key in each)
    varying = [key for key in keys if len({each.get(key, "") for each in facts}) > 1]
    if not varying or set(varying) & set(_ALWAYS):
        varying = [*_ALWAYS, *(key for key in varying if key not in _ALWAYS)]
    labels = [", ".join(filter(None, map(each.get, varying))) for each in facts]
    if all(labels):
        return labels
    usual = [", ".join(each[key] for key in _ALWAYS) for each in facts]
    return [", ".join(filter(None, both)) for both in zip(usual, labels, strict=True)]


def _groups(
    plans: Sequence[Plan], axis: SweepAxis | None, origins: Sequence[Origin]
) -> dict[tuple[str, str], list[int]]:
    origins = origins or [Origin()] * len(plans)
    pairs = zip(plans, origins, strict=True)
    labels = labels_of([{**facts_of(plan, axis), **origin.facts} for plan, origin in pairs])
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
    for axis in get_args(SweepAxis):
        places = {along(plan, axis) for plan in plans}
        if len(places) > 1 and None not in places:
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
