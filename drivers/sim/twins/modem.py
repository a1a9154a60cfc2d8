"""A modem under test: a relay on loopback that loses datagrams while its light is too faint."""

import math
import selectors
import socket
import threading
import time
from contextlib import suppress
from functools import partial

import numpy as np

from ..config import SimConfig
from ..optics.path import Path

_HOST = "127.0.0.1"
_LARGEST_READ = 65536
_POLL_S = 0.05
_STEP_S, _MOST_STEPS = 5e-5, 2000  # at which the light is read, between two datagrams
_BUFFER_BYTES = 4_000_000  # so that a busy computer loses none
_PORT_TRIES = 20


class ReceiverLock:
    """A receiver's lock, which is lost under its sensitivity and regained a set time later."""

    def __init__(self, path: Path, sensitivity_w: float, relock_s: float) -> None:
        self._path, self._sensitivity_w, self._relock_s = path, sensitivity_w, relock_s
        self._looked_s = self._faint_s = -math.inf

    def held(self) -> bool:
        """Whether a datagram that comes now is received."""
        with self._path.lock:
            now_s = time.monotonic()
            span_s = min(now_s - self._looked_s, self._relock_s)
            steps = min(math.ceil(span_s / _STEP_S), _MOST_STEPS)
            times_s = np.linspace(now_s, now_s - span_s, steps + 1)[::-1]
            faint = self._path.received_at(times_s) < self._sensitivity_w
        self._looked_s = now_s
        if faint.any():
            self._faint_s = float(times_s[faint][-1])
        return now_s - self._faint_s > self._relock_s


def _bound() -> tuple[socket.socket, socket.socket]:
    """A TCP and a UDP socket on one port, as iperf3 expects."""
    for _ in range(_PORT_TRIES):
        listener = socket.create_server((_HOST, 0))
        datagrams = socket.socket(type=socket.SOCK_DGRAM)
        with suppress(OSError):
            datagrams.bind(listener.getsockname())
            return listener, datagrams
        listener.close()
        datagrams.close()
    raise OSError("No port is free for both TCP and UDP.")


class SimModem:
    """Passes on what reaches its `port` to the port `config.modem_to`, and the replies back.

    Only datagrams on the way there cross the faded light. Replies and TCP always pass.
    """

    def __init__(self, config: SimConfig, path: Path) -> None:
        self._lock = ReceiverLock(path, config.sensitivity_w, config.relock_s)
        self._far_end = _HOST, config.modem_to
        self._listener, self._near = _bound()
        self._near.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        self._far = socket.socket(type=socket.SOCK_DGRAM)
        self._far.bind((_HOST, 0))
        self._sender: tuple[str, int] | None = None
        self.port: int = self._listener.getsockname()[1]
        self.passed = self.dropped = 0
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ, self._accept)
        self._selector.register(self._near, selectors.EVENT_READ, self._send)
        self._selector.register(self._far, selectors.EVENT_READ, self._reply)
        self._closing = False
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        while not self._closing:
            for key, _ in self._selector.select(_POLL_S):
                with suppress(OSError):  # such as when nothing listens at the far end
                    key.data()

    def _send(self) -> None:
        datagram, self._sender = self._near.recvfrom(_LARGEST_READ)
        if self._lock.held():
            self.passed += 1
            self._far.sendto(datagram, self._far_end)
        else:
            self.dropped += 1

    def _reply(self) -> None:
        datagram = self._far.recv(_LARGEST_READ)
        if self._sender:
            self._near.sendto(datagram, self._sender)

    def _accept(self) -> None:
        near, _ = self._listener.accept()
        try:
            far = socket.create_connection(self._far_end, timeout=1)
        except OSError:
            near.close()
            return
        for source, target in ((near, far), (far, near)):
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            copy = partial(self._copy, source, target)
            self._selector.register(source, selectors.EVENT_READ, copy)

    def _copy(self, source: socket.socket, target: socket.socket) -> None:
        if source.fileno() < 0:  # Both ends hung up at once, and the other came first.
            return
        with suppress(OSError):
            if data := source.recv(_LARGEST_READ):
                target.sendall(data)
                return
        for each in (source, target):
            self._selector.unregister(each)
            each.close()

    def close(self) -> None:
        self._closing = True
        self._thread.join()
        for key in list(self._selector.get_map().values()):
            assert isinstance(key.fileobj, socket.socket)
            key.fileobj.close()
        self._selector.close()
