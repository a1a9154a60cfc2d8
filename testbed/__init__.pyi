from .operations.calibrating import calibrate_bench
from .operations.checks import Finding, check
from .operations.switching_off import off
from .records import Event, Packet, Round
from .reporting.exporting import export
from .reporting.figures import draw_figures
from .reporting.page import report
from .reporting.plots import plot
from .results.campaign import Campaign
from .results.plans import plan
from .results.point import PointResult
from .results.run import Run, open_run
from .running.emulation.counters import Counter
from .running.playing import Played, play
from .running.replaying import Replayed, replay
from .running.start import resume, run
from .running.supervisor import Control
from .settings.bench import load_bench, parse_bench
from .settings.experiment import load_experiment, parse_experiment
from .storage.runfile import add_note

__all__ = [
    "Campaign",
    "Control",
    "Counter",
    "Event",
    "Finding",
    "Packet",
    "Played",
    "PointResult",
    "Replayed",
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
    "play",
    "plot",
    "replay",
    "report",
    "resume",
    "run",
]
