import pytest
from benches import experiment_text, served
from operating import Operator, wait


@pytest.fixture
def open_window(qtbot, tmp_path, monkeypatch):
    """Opens windows whose settings and runs stay in the test's folder."""
    monkeypatch.chdir(tmp_path)
    opened = []

    def open_one(text=None, **files):
        if text is not None:
            files["experiment"] = tmp_path / "experiment.toml"
            files["experiment"].write_text(text)
        opened.append(Operator(tmp_path, **files))
        return opened[-1]

    yield open_one
    for each in opened:
        each.leave()


@pytest.fixture
def on_bench(tmp_path, open_window):
    """An operator at a calibrated bench, with an endless experiment, and the simulator's truth."""
    with served(tmp_path, timeout_s=60) as (sim, path):
        person = open_window(experiment_text(10**8), bench=path)
        wait(lambda: person.laser == "Laser is off")
        yield person, sim
        person.window.shut_down("the test is over")
        wait(lambda: not person.window.isVisible())
