"""Experiments, benches and runs. Whatever a command does, these do from a script."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fsoharq.testbed.bench import load_bench, parse_bench
    from fsoharq.testbed.calibrating import calibrate_bench
    from fsoharq.testbed.campaign import resume, run
    from fsoharq.testbed.checks import Finding, check
    from fsoharq.testbed.experiment import load_experiment, parse_experiment
    from fsoharq.testbed.exporting import export
    from fsoharq.testbed.figures import draw_figures
    from fsoharq.testbed.measuring import Control
    from fsoharq.testbed.planning import plan
    from fsoharq.testbed.records import Event, Packet, Round
    from fsoharq.testbed.reporting import report
    from fsoharq.testbed.results import PointResult
    from fsoharq.testbed.runfile import add_note
    from fsoharq.testbed.runs import Run, open_run
    from fsoharq.testbed.switching_off import off

__all__ = [
    "Control",
    "Event",
    "Finding",
    "Packet",
    "PointResult",
    "Round",
    "Run",
    "add_note",
    "calibrate_bench",
    "check",
    "draw_figures",
    "export",
    "load_bench",
    "load_experiment",
    "off",
    "open_run",
    "parse_bench",
    "parse_experiment",
    "plan",
    "report",
    "resume",
    "run",
]

_MODULES = {
    "bench": ("load_bench", "parse_bench"),
    "calibrating": ("calibrate_bench",),
    "campaign": ("resume", "run"),
    "checks": ("Finding", "check"),
    "experiment": ("load_experiment", "parse_experiment"),
    "exporting": ("export",),
    "figures": ("draw_figures",),
    "switching_off": ("off",),
    "measuring": ("Control",),
    "planning": ("plan",),
    "records": ("Event", "Packet", "Round"),
    "reporting": ("report",),
    "results": ("PointResult",),
    "runfile": ("add_note",),
    "runs": ("Run", "open_run"),
}


def __getattr__(name: str) -> object:
    # On first use, so that `fsoharq --help` and `fsoharq off` load only what they need.
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
