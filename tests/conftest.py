import os
import signal
import tempfile

from hypothesis import settings

os.environ["QT_QPA_PLATFORM"] = "offscreen"
# The tests run in parallel already; BLAS threads would only fight them for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Every controller and watchdog would search the machine for a vendor's VISA, for 0.1 s each.
os.environ.setdefault("PYVISA_LIBRARY", "@py")
# The workers inherit this, and share calibrations and error curves in it for one run.
if "FSOHARQ_TEST_FOLDER" not in os.environ:
    _folder = tempfile.TemporaryDirectory(prefix="fsoharq-tests-", ignore_cleanup_errors=True)
    os.environ["FSOHARQ_TEST_FOLDER"] = _folder.name
os.environ.setdefault("FSOHARQ_CACHE", os.environ["FSOHARQ_TEST_FOLDER"])

# Under nohup a child would inherit an ignored SIGHUP. A handler is not inherited.
if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")

# Slow files go first, so that no worker is left alone with one at the end.
_SLOW = (
    "tests/testbed/running/test_measurement",
    "tests/testbed/operations/test_rehearsal",
    "tests/testbed/test_hazards",
    "tests/test_tutorial",
    "tests/testbed/running",
    "tests/gui",
    "tests/testbed",
    "tests/core",
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [not item.nodeid.startswith(slow) for slow in _SLOW])
