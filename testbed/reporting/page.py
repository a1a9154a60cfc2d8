"""One self-contained page about a run, for the lab book."""

from datetime import datetime
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from ...calibration import plot_calibration
from ...core.channel import catalogue
from ...drawing import inline, styled
from ...errors import InputError, typed
from ...files import PICTURES, replacing, save_picture
from ..operations.calibrating import describe
from ..results import words
from ..results.run import Run, RunSource, as_run
from ..results.series import facts_of, labels_of
from ..results.settings import experiment_text, law_of
from ..results.table import last_row
from ..settings import units
from .methods import methods_text
from .plots import plot_bit_errors, plot_drift, plot_run

_FAULTS_LISTED = 100


def _pictures(run: Run) -> dict[str, str | None]:
    def shown(figure: Figure | None) -> str | None:
        return inline(figure) if figure else None

    with styled():
        plots = {"results": plot_run, "bit_errors": plot_bit_errors, "drift": plot_drift}
        drawn = {name: shown(plot(run)) for name, plot in plots.items()}
    return drawn | {"calibration": shown(plot_calibration(run.calibration))}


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
        channel=catalogue.describe(law_of(run.stages)),
        calibration=describe(run.calibration),
        plots=_pictures(run),
        methods=methods_text(run),
        experiment=experiment_text(run.header, run.stages, run.path.name),
        labels=labels_of([facts_of(stage.plan) for stage in run.stages]),
        faults_listed=_FAULTS_LISTED,
        words=words,
        last_row=last_row,
    )


@typed
def report(run: RunSource, out: str | PathLike[str], *, overwrite: bool = False) -> Path:
    """Write one self-contained page about a run, for the lab book.

    Parameters
    ----------
    run
        A `Run`, or a run file's path.
    out
        An .html file. A .pdf, .png or .svg gets the main plots alone.
    overwrite
        Whether a file may be replaced.

    Returns
    -------
    Path
        The file that was written.
    """
    run, out = as_run(run), Path(out)
    if out.suffix.lower() in PICTURES:
        with styled():
            save_picture(plot_run(run), out, overwrite=overwrite)
        return out
    with replacing(out, overwrite=overwrite) as draft:
        if out.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{out}: expected a name that ends in .html, {', '.join(PICTURES)}.")
        draft.write_text(_page(run), encoding="utf-8", errors="replace")
    return out
