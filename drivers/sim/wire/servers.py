"""Twins on the wire: a loopback TCP port for many clients, or a pseudo-terminal."""

import os
import pathlib
import select
import shutil
import socket
import sys
import tempfile
import threading
from contextlib import suppress

from .twin import HangUp, Twin

_LONGEST_MESSAGE = 1 << 16


class _Conversation:
    """One stream of bytes to a twin, cut into messages at CR, LF or both."""

    def __init__(self, twin: Twin) -> None:
        self._twin = twin
        self._partial = b""
        self._late = b""

    def answer(self, data: bytes) -> bytes:
        *lines, rest = (self._partial + data).replace(b"\r", b"\n").split(b"\n")
        self._partial = rest[:_LONGEST_MESSAGE]
        out = b""
        for line in lines:
            if not line.strip():
                continue
            reply, is_late = self._twin.handle(line.decode("latin-1"))
            if reply:
                # A late reply arrives at the worst moment: just when the next one is awaited.
                out += self._late if is_late else self._late + reply
                self._late = reply if is_late else b""
        return out


class TcpServer:
    def __init__(self, twin: Twin) -> None:
        self._twin = twin
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._where = self._listener.getsockname()
        self._clients: dict[socket.socket, threading.Thread] = {}
        self._closing = False
        form = "socket://{}:{}" if twin.on_serial_port else "TCPIP::{}::{}::SOCKET"
        self.address = form.format(*self._where)
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def _accept(self) -> None:
        while not self._closing:
            with suppress(OSError):
                client, _ = self._listener.accept()
                thread = threading.Thread(target=self._serve, args=(client,), daemon=True)
                self._clients[client] = thread
                thread.start()

    def _serve(self, client: socket.socket) -> None:
        conversation = _Conversation(self._twin)
        with client, suppress(OSError, HangUp):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := client.recv(4096):
                if reply := conversation.answer(data):
                    client.sendall(reply)
        del self._clients[client]

    def close(self) -> None:
        self._closing = True
        with suppress(OSError):  # the one portable way to wake a thread that waits in accept
            socket.create_connection(self._where, timeout=1).close()
        self._thread.join(1)
        self._listener.close()
        for client, thread in self._clients.copy().items():
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)
            thread.join(1)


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
            conversation = _Conversation(self._twin)
            try:
                while self._closing not in select.select([ours, self._closing], [], [])[0]:
                    with suppress(BlockingIOError):  # as on a wire, what nobody reads is lost
                        if reply := conversation.answer(os.read(ours, 4096)):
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
    return TcpServer(twin)
