"""HiSLIP 1.0 in synchronized mode. A client opens two connections: one for messages, and one for
a device clear and other requests that must overtake them."""

import math
import select
import socket
import struct

from .messages import INTERRUPTED, Exchange
from .tcp import TcpServer, receive

_HEADER = struct.Struct(">2sBBIQ")
_INITIALIZE, _INITIALIZED, _FATAL_ERROR, _ERROR = 0, 1, 2, 3
_DATA, _DATA_END, _CLEAR_COMPLETE, _CLEAR_ACKNOWLEDGE, _INTERRUPTED = 6, 7, 8, 9, 13
_MESSAGE_SIZE, _ASYNC_INITIALIZE = 15, 17
# The asynchronous channel's requests and their replies: size, opening, device clear and status.
_ASYNC_REPLIES = {_MESSAGE_SIZE: 16, _ASYNC_INITIALIZE: 18, 19: 23, 21: 22}
_VERSION = 0x0100
_LARGEST_MESSAGE = 1 << 16


def _next(client: socket.socket) -> tuple[int, int, int, bytes]:
    prologue, kind, control, parameter, size = _HEADER.unpack(receive(client, _HEADER.size))
    if prologue != b"HS":
        _send(client, _FATAL_ERROR, 1)
        raise ConnectionAbortedError
    return kind, control, parameter, receive(client, size)


def _send(
    client: socket.socket, kind: int, control: int = 0, parameter: int = 0, payload: bytes = b""
) -> None:
    client.sendall(_HEADER.pack(b"HS", kind, control, parameter, len(payload)) + payload)


class HislipServer(TcpServer):
    form = "TCPIP::{}::hislip0,{}::INSTR"

    def serve_client(self, client: socket.socket) -> None:
        kind, *_ = _next(client)
        if kind == _INITIALIZE:
            _send(client, _INITIALIZED, 0, _VERSION << 16 | client.getpeername()[1])
            self._exchange_messages(client)
        while kind in _ASYNC_REPLIES:
            size = struct.pack(">Q", _LARGEST_MESSAGE) if kind == _MESSAGE_SIZE else b""
            _send(client, _ASYNC_REPLIES[kind], payload=size)
            while (kind := _next(client)[0]) not in _ASYNC_REPLIES:
                _send(client, _ERROR, 1)

    def _exchange_messages(self, client: socket.socket) -> None:
        exchange, sent = Exchange(self._twin), False
        while True:
            kind, delivered, number, payload = _next(client)
            if kind == _CLEAR_COMPLETE:
                exchange.clear()
                _send(client, _CLEAR_ACKNOWLEDGE)
            elif kind in (_DATA, _DATA_END):
                # A reply leaves at once. The next message says whether the client read it.
                if sent and not delivered & 1:
                    exchange.report(INTERRUPTED)
                    _send(client, _INTERRUPTED, 0, number)
                exchange.write(payload, kind == _DATA_END)
            else:
                _send(client, _ERROR, 1)
                continue
            delay_s = exchange.delay_s()
            sent = delay_s < math.inf and not (
                delay_s and select.select([client], [], [], delay_s)[0]
            )
            while sent and exchange.waiting:
                data = exchange.read(_LARGEST_MESSAGE - _HEADER.size, delay_s + 1) or b""
                _send(client, _DATA if exchange.waiting else _DATA_END, 0, number, data)
