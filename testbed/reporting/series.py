"""How points make series, each labelled by what sets it apart from the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Literal, get_args

from ...core import Fading, Plan, Recording
from ...core.channel import catalogue
from ...core.channel.model import Model
from ..planning.detection import detection_of
from ..planning.own import own_names
from ..results.run import Run, settings_rows
from ..results.settings import law_of
from ..settings import units

Axis = Literal["snr_db", "rate", "rounds", "round_interval_s", "average_w", "peak_w"]

AXIS_TITLES = {
    "round": "Round",
    "snr_db": "SNR at 1 W (dB)",
    "rate": "Rate R (bit/use)",
    "rounds": "Rounds J",
    "round_interval_s": "Wait between rounds (ms)",
    "average_w": "Average power budget P0 (mW)",
    "peak_w": "Peak power Pmax (mW)",
}
SCHEME_NAMES = {"cc": "HARQ-CC", "ir": "HARQ-IR", "arq": "ARQ"}
METHOD_NAMES = {
    "sca": "SCA",
    "exact": "least outage",
    "throughput": "most throughput",
    "equal": "P0/J",
    "constant": "constant power",
    "fixed": "fixed powers",
    "coded": "least coded outage",
    "feedback": "SNR feedback",
}
_USUAL = ("added noise", "stretched timing")  # which need no mention beside the other kind
_ALWAYS = ("scheme", "method")
# Settings that move a curve, and that a plan does not show by itself.
_OTHER_SETTINGS = {
    "holdout": "held out",
    "code_noise": "{} noise",
    "timing": "{} timing",
    "quasi_hz": "quasi-frequency {:.4g} Hz",
}


@dataclass(frozen=True)
class Origin:
    """The run that a point is of. `facts` are its settings in words, beyond those of its plan."""

    name: str = ""
    named: bool = False  # by the user, and not after its file
    facts: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Series:
    """Points that differ only along one axis, in rising order. `points` index the plans."""

    label: str
    points: tuple[int, ...]
    x: tuple[float, ...]


def origins_of(runs: Sequence[Run]) -> list[Origin]:
    """One for each point of the runs, in their order."""
    found, names = [], [run.name for run in runs]
    for number, run in enumerate(runs, 1):
        settings = settings_rows(run)[0]
        facts = {k: form.format(v) for k, form in _OTHER_SETTINGS.items() if (v := settings.get(k))}
        facts = {key: text for key, text in facts.items() if text not in _USUAL}
        facts["status"] = "" if run.status == "complete" else "unfinished"
        facts["trace"] = PurePath(settings.get("trace", "")).name
        facts |= _channel_facts(law_of(run.stages))
        if coherence_s := settings.get("coherence_s"):
            facts["coherence"] = f"coherence time {units.show(coherence_s, 's')}"
        facts["simulated"] = "simulated" if run.simulated else ""
        name = run.name if names.count(run.name) == 1 else f"{run.name} ({number})"
        found += [Origin(name, run.name != run.path.stem, facts)] * len(run.stages)
    return found


def _channel_facts(channel: Fading) -> dict[str, str]:
    if isinstance(channel, Recording):  # Its file's name says more than its size does.
        return {"model": catalogue.name_of(channel)}
    if not isinstance(channel, Model):
        return {"model": catalogue.describe(channel)}
    title, *shapes = catalogue.describe(channel).split(", ")
    return {"model": title} | dict(zip(catalogue.parameters_of(channel), shapes, strict=True))


def facts_of(plan: Plan, axis: Axis | None = None) -> dict[str, str]:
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
        "method": own.get("policy") or METHOD_NAMES[plan.method],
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


def along(plan: Plan, axis: Axis) -> float | None:
    """A point's place on an axis, in the unit of that axis's title."""
    value = getattr(plan.scenario, axis)
    return value and float(value) * (1e3 if axis.endswith(("_s", "_w")) else 1)


def differences(runs: Sequence[Run]) -> list[str]:
    """For each run, the settings in which the runs are not all alike."""
    found = []
    for run in runs:
        points = [facts_of(stage.plan) for stage in run.stages]
        spans = {key: list(dict.fromkeys(each[key] for each in points)) for key in points[0]}
        joined = {
            k: " or ".join(v) if len(v) < 3 else f"{v[0]} … {v[-1]}" for k, v in spans.items()
        }
        found.append(joined | dict(origins_of([run])[0].facts) | {"simulated": "", "status": ""})
    return labels_of(found)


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
    plans: Sequence[Plan], axis: Axis | None, origins: Sequence[Origin]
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


def sweep_axis(plans: Sequence[Plan], origins: Sequence[Origin] = ()) -> Axis | None:
    """The axis that joins the most points; None if they are best shown by round."""
    sizes = {}
    for axis in get_args(Axis):
        places = {along(plan, axis) for plan in plans}
        if len(places) > 1 and None not in places:
            sizes[axis] = len(_groups(plans, axis, origins))
    best: Axis | None = min(sizes, key=lambda axis: sizes[axis], default=None)
    return best if best and sizes[best] < len(plans) else None


def series_of(
    plans: Sequence[Plan], axis: Axis | None, origins: Sequence[Origin] = ()
) -> list[Series]:
    """With no axis, each point is a series of its own, and x counts its rounds."""
    found, groups = [], _groups(plans, axis, origins)
    alike = len({label for _, label in groups}) == 1
    for (name, facts), points in groups.items():
        label = name if name and alike else f"{name}: {facts}" if name else facts
        if axis:
            x, order = zip(*sorted((along(plans[p], axis) or 0.0, p) for p in points), strict=True)
            found.append(Series(label, order, x))
            continue
        for count, point in enumerate(points):
            x = tuple(map(float, range(1, plans[point].scenario.rounds + 1)))
            found.append(Series(f"{label} ({count + 1})" if count else label, (point,), x))
    return found
