"""Any runs on common axes, and the settings in which they differ."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Literal

from ...chart import Chart
from ...core import Fading, Recording
from ...core.channel import catalogue
from ...core.channel.model import Model
from ..results.curves import TheoryCurve, curves_of, results_chart
from ..results.run import Run, mark_of, settings_rows
from ..results.series import Origin, SweepAxis, facts_of, labels_of, sweep_axis
from ..results.settings import law_of
from ..results.table import METRICS, last_row
from ..settings import units

# Settings that move a curve, and that a plan does not show by itself.
_OTHER_SETTINGS = {
    "holdout": "held out",
    "code_noise": "{} noise",
    "timing": "{} timing",
    "quasi_hz": "quasi-frequency {:.4g} Hz",
}

_USUAL = ("added noise", "stretched timing")  # which need no mention beside the other kind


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


@dataclass(frozen=True)
class Comparison:
    """Any runs on common axes."""

    runs: Sequence[Run]
    axis: SweepAxis | None
    curves: tuple[TheoryCurve, ...]

    @classmethod
    def of(
        cls, runs: Sequence[Run], axis: SweepAxis | Literal["round", "auto"] = "auto"
    ) -> "Comparison":
        plans, origins = [stage.plan for run in runs for stage in run.stages], origins_of(runs)
        chosen = sweep_axis(plans, origins) if axis == "auto" else None if axis == "round" else axis
        return cls(runs, chosen, curves_of(plans, chosen, origins))

    @property
    def quantities(self) -> list[str]:
        """The names of those that every curve has."""
        rows = [last_row(curve.plans[0]) for curve in self.curves]
        shared = [each for each in METRICS if all(each in row.metrics() for row in rows)]
        return ["outage", *(metric.option for metric in shared)]

    def chart(self, quantity: str, *, brief: bool = False) -> Chart:
        results = dict(enumerate(point for run in self.runs for point in run.points))
        chart = results_chart(self.curves, results, self.axis, quantity, brief=brief)
        return dataclasses.replace(chart, mark=mark_of(self.runs))
