"""Twins on the wire: a loopback TCP port under some protocol, or a pseudo-terminal."""

import os
import pathlib
import select
import shutil
import sys
import tempfile
import threading
from contextlib import suppress

from .protocols import ClientStream, HislipServer, TcpServer, Vxi11Server
from .twin import HangUp, Twin

_PROTOCOLS = {"vxi11": Vxi11Server, "hislip": HislipServer}

if sys.platform != "win32":
    import tty

    class PtyServer:
        """The address is a link to the terminal, so that it outlasts unplugging, as COM3 does."""

        def __init__(self, twin: Twin) -> None:
            self._twin = twin
            self._link = pathlib.Path(tempfile.mkdtemp(prefix="fsoharq-sim-")) / "tty"
            self.address = str(self._link)
            self._lock = threading.Lock()
            self._thread: threading.Thread | None = None
            self._closing, self._close = os.pipe()
            twin.on_replug = self._plug
            self._plug()

        def _plug(self) -> None:
            with self._lock:
                if self._thread is not None or self._twin.unplugged:
                    return
                # Holding the client's end too keeps the terminal alive between clients.
                ours, theirs = os.openpty()
                tty.setraw(theirs)
                os.set_blocking(ours, False)
                self._link.symlink_to(os.ttyname(theirs))
                self._thread = threading.Thread(
                    target=self._serve, args=(ours, theirs), daemon=True
                )
                self._thread.start()

        def _serve(self, ours: int, theirs: int) -> None:
            stream = ClientStream(self._twin)
            try:
                while self._closing not in select.select([ours, self._closing], [], [])[0]:
                    with suppress(BlockingIOError):  # as on a wire, what nobody reads is lost
                        if reply := stream.answer(os.read(ours, 4096)):
                            os.write(ours, reply)
            except HangUp:
                with self._lock:
                    self._link.unlink()
                    self._thread = None
                self._plug()
            finally:
                os.close(ours)
                os.close(theirs)

        def close(self) -> None:
            self._twin.on_replug = lambda: None
            os.close(self._close)
            while (thread := self._thread) and thread.is_alive():
                thread.join()
            os.close(self._closing)
            shutil.rmtree(self._link.parent, ignore_errors=True)


def serve(twin: Twin) -> "TcpServer | PtyServer":
    if sys.platform != "win32" and twin.on_serial_port:
        with suppress(OSError):  # some containers have no terminals
            os.close(os.open("/dev/ptmx", os.O_RDWR | os.O_NOCTTY))
            return PtyServer(twin)
    if twin.on_serial_port:
        return TcpServer(twin)
    return _PROTOCOLS.get(twin.config.transport, TcpServer)(twin)
