"""The Qt window, a thin view of `fsoharq.testbed`."""

from pathlib import Path

__all__ = ["launch", "make_shortcut"]


def _check_files(experiment: Path | None, bench: Path | None) -> None:
    from ..testbed.settings.bench import load_bench
    from ..testbed.settings.experiment import load_experiment

    load_experiment(experiment)
    if bench is not None:
        load_bench(bench)


def launch(
    experiment: Path | None = None,
    bench: Path | None = None,
    *,
    start: bool = False,
    out: Path | None = None,
) -> int:
    """Open the window, and wait until it closes.

    Parameters
    ----------
    experiment
        An experiment file. With none, the form is as it was left.
    bench
        A bench file. With none, the bench that was last in use; the first time, and always with
        `start`, that is the built-in simulated one.
    start
        Run the experiment at once. A bench still asks before light.
    out
        A new file for the first run.

    Returns
    -------
    int
        An exit status: 0, or 128 + n after signal n.

    Raises
    ------
    InputError
        For a bad file.
    FsoharqError
        If Qt cannot start.
    LaserNotOff
        If a signal closed the window with the laser not confirmed off.
    """
    from ..testbed.storage.runfile import refuse_existing
    from .display import require_qt

    _check_files(experiment, bench)
    if out is not None:
        refuse_existing(Path(out))
    require_qt()
    from .window import run_window

    experiment, bench, out = (path and Path(path).absolute() for path in (experiment, bench, out))
    return run_window(experiment, bench, start=start, out=out)


def make_shortcut(
    experiment: Path | None = None,
    bench: Path | None = None,
    *,
    to: Path | None = None,
    overwrite: bool = False,
) -> Path:
    """Make a shortcut to the window.

    Parameters
    ----------
    experiment, bench
        The files that it opens with.
    to
        The folder to put it in; by default the desktop.
    overwrite
        Whether to replace a shortcut that is there.

    Returns
    -------
    Path
        The shortcut.
    """
    from .shortcut import write_shortcut

    _check_files(experiment, bench)
    experiment, bench, to = (path and Path(path) for path in (experiment, bench, to))
    return write_shortcut(experiment, bench, to, overwrite=overwrite)
