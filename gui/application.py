"""The event loop, with the handling of signals and of the window's own bugs."""

import gc
import sys
from pathlib import Path

from PyQt6.QtCore import QSettings, QTimer
from PyQt6.QtWidgets import QApplication

from ..drivers.safety.stopping import Stop
from ..errors import LaserNotOff
from .memory import Memory
from .window import Window

_SIGNAL_MS = 20  # Python runs a signal's handler only when Qt hands it control.


def run_window(
    experiment: Path | None, bench: Path | None, *, start: bool, out: Path | None
) -> int:
    running = QApplication.instance()
    app = running if isinstance(running, QApplication) else QApplication(["fsoharq"])
    scope = QSettings.Format.IniFormat, QSettings.Scope.UserScope
    memory = Memory(QSettings(*scope, "fsoharq", "window"))
    # A script that starts a run and names no bench means the simulated one.
    window = Window(memory, experiment, bench, out, same_bench=not start)
    window.session.instruments.ensure_started()  # so that the first Start does not wait for it
    signalled = Stop()

    def heed_signal() -> None:
        if signalled.cause:
            timer.stop()
            window.shut_down(signalled.cause.reason)

    timer = QTimer(window)
    timer.timeout.connect(heed_signal)
    timer.start(_SIGNAL_MS)
    window.closed.connect(app.exit)
    app.commitDataRequest.connect(lambda _: window.shut_down("stopped by signing out"))
    # With no hook of ours, PyQt aborts at an exception in a slot.
    hook, sys.excepthook = (
        sys.excepthook,
        lambda _kind, error, _trace: window.session.crashed(error),
    )
    try:
        with signalled.on_signals():
            window.show()
            if start:
                QTimer.singleShot(0, window.start)
            gc.freeze()  # A full collection of all that is imported would be a visible pause.
            app.exec()
    finally:
        sys.excepthook = hook
        window.session.close()
    if alarm := window.session.laser.alarm:
        raise LaserNotOff(alarm)
    number = signalled.cause and signalled.cause.signal_number
    return 128 + number if number else 0
