"""A twin on a loopback TCP port, for many clients."""

import socket
import struct
import threading
import time
from contextlib import suppress

from .messages import MessageBuffer
from .twin import HangUp, Twin

_LARGEST_READ = 1 << 16


def receive(client: socket.socket, count: int) -> bytes:
    """Just `count` bytes."""
    data = bytearray()
    while len(data) < count:
        if not (more := client.recv(min(count - len(data), _LARGEST_READ))):
            raise ConnectionResetError
        data += more
    return bytes(data)


class ClientStream:
    """One stream of bytes to a twin. Every reply is sent, whether or not it is read."""

    def __init__(self, twin: Twin) -> None:
        self._twin = twin
        self._buffer = MessageBuffer()
        self._late = b""

    def answer(self, data: bytes) -> bytes:
        out = b""
        for message in self._buffer.feed(data):
            reply, is_late = self._twin.handle(message)
            if reply:
                # A late reply arrives at the worst moment: just when the next one is awaited.
                out += self._late if is_late else self._late + reply
                self._late = reply if is_late else b""
        return out


class TcpServer:
    """A raw socket. A subclass that speaks a protocol gives its own `form` and `serve_client`."""

    form = "TCPIP::{}::{}::SOCKET"

    def __init__(self, twin: Twin) -> None:
        self._twin = twin
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._where = self._listener.getsockname()
        self._clients: dict[socket.socket, threading.Thread] = {}
        self._closing = False
        form = "socket://{}:{}" if twin.on_serial_port else self.form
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
        # A client that speaks another protocol is hung up on.
        with client, suppress(OSError, HangUp, struct.error):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.serve_client(client)
        del self._clients[client]

    def serve_client(self, client: socket.socket) -> None:
        stream = ClientStream(self._twin)
        time.sleep(self._twin.waking_s)
        client.sendall(self._twin.greeting)
        while data := client.recv(_LARGEST_READ):
            if reply := stream.answer(data):
                client.sendall(reply)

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
