import signal
import sys
from types import SimpleNamespace

import pytest
from benches import experiment, served, served_directly

from fsoharq.testbed import run
from fsoharq.testbed.cli import main


@pytest.fixture
def bench(tmp_path):
    with served(tmp_path) as (sim, path):
        yield SimpleNamespace(sim=sim, path=path, out=tmp_path / "run.sqlite")


@pytest.fixture
def direct_bench(tmp_path):
    with served_directly(tmp_path) as (sim, path):
        yield SimpleNamespace(sim=sim, path=path, out=tmp_path / "run.sqlite")


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A whole run of two points, for tests that only read it."""
    folder = tmp_path_factory.mktemp("finished")
    notes = '=HYPERLINK("x") <script>alert(1)</script> µ'
    with served_directly(folder) as (_, path):
        sweep = experiment(1100, snr_db=[55, 60])
        return run(sweep, path, out=folder / "run.sqlite", arm=True, notes=notes)


@pytest.fixture
def unrendered(monkeypatch):
    """Figures are made but never rendered, which is most of a report's time."""
    for name in ("savefig", "draw_without_rendering"):
        monkeypatch.setattr(f"matplotlib.figure.Figure.{name}", lambda *_, **__: None)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """The command line, in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["fsoharq", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=exit_.value.code, out=out, err=err)

    yield call
    for number, handler in handlers.items():
        signal.signal(number, handler)
