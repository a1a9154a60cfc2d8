import pytest
from calibration_bench import open_bench


@pytest.fixture(scope="module")
def shared():
    with open_bench() as bench:
        yield bench


@pytest.fixture
def bench(shared):
    """Every test that uses it also asserts that true launch power stayed within the limit."""
    yield shared.renew()
    assert shared.path.peak_launch_w <= shared.limit_w
