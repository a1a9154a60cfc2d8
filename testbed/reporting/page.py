"""One self-contained page about a run, for the lab book."""

import base64
import io
from datetime import datetime
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from ...calibration import plot_calibration
from ...core.channel import catalogue
from ...errors import InputError
from ...files import PICTURES, replacing, save_picture
from ..operations.calibrating import describe
from ..planning.points import label
from ..results.point import agreement_text, outage_text, total_text
from ..results.run import Run
from ..results.words import plan_lines, result_lines
from ..settings import units
from .plots import plot_bit_errors, plot_drift, plot_run

_FAULTS_LISTED = 100


def _inline(figure: Figure | None) -> str | None:
    if figure is None:
        return None
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=150, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"


def _page(run: Run) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    filters: dict[str, Any] = {
        "watts": lambda power_w: units.show(power_w, "W"),
        "g": lambda value, digits=4: f"{value:.{digits}g}",
        "when": lambda time_s: (
            f"{datetime.fromtimestamp(time_s).astimezone():%Y-%m-%d %H:%M:%S %z}"
        ),
    }
    environment.filters |= filters
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        run=run,
        channel=catalogue.describe(run.stages[0].plan.scenario.channel),
        calibration=describe(run.calibration),
        results_plot=_inline(plot_run(run)),
        bit_errors_plot=_inline(plot_bit_errors(run)),
        drift_plot=_inline(plot_drift(run)),
        calibration_plot=_inline(plot_calibration(run.calibration)),
        faults_listed=_FAULTS_LISTED,
        label=label,
        agreement_text=agreement_text,
        outage_text=outage_text,
        total_text=total_text,
        plan_lines=plan_lines,
        result_lines=result_lines,
    )


def report(run: Run, out: str | PathLike[str], *, overwrite: bool = False) -> Path:
    """Write the page to an .html file, or its main plots to a .pdf, .png or .svg."""
    out = Path(out)
    if out.suffix.lower() in PICTURES:
        save_picture(plot_run(run), out, overwrite=overwrite)
        return out
    with replacing(out, overwrite=overwrite) as draft:
        if out.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{out}: expected a name that ends in .html, {', '.join(PICTURES)}.")
        draft.write_text(_page(run), encoding="utf-8", errors="replace")
    return out
