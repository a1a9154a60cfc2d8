"""The core channel of VXI-11: ONC RPC over TCP. Its port is in the address, so no portmapper."""

import socket
import struct

from .messages import Exchange
from .tcp import TcpServer, receive

_CORE_PROGRAM = 0x0607AF
_CREATE_LINK, _WRITE, _READ, _READ_STATUS, _CLEAR, _DESTROY_LINK = 10, 11, 12, 13, 15, 23
_NOT_SUPPORTED, _INVALID_LINK, _TIMED_OUT = 8, 4, 15
_END_FLAG, _STOP_FLAG = 8, 128
_BY_COUNT, _BY_CHARACTER, _BY_END = 1, 2, 4
_LAST_FRAGMENT = 1 << 31
_LARGEST_WRITE = 1 << 16
_MESSAGE_AVAILABLE = 16


def _words(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


def _record(client: socket.socket) -> bytes:
    record, mark = b"", 0
    while not mark & _LAST_FRAGMENT:
        (mark,) = struct.unpack(">I", receive(client, 4))
        record += receive(client, mark & ~_LAST_FRAGMENT)
    return record


class Vxi11Server(TcpServer):
    form = "TCPIP::{},{}::inst0::INSTR"

    def serve_client(self, client: socket.socket) -> None:
        links: dict[int, Exchange] = {}
        while True:
            call = _record(client)
            number, _, _, program, _, procedure = struct.unpack_from(">6I", call)
            at = 24
            for _ in ("credentials", "verifier"):
                (size,) = struct.unpack_from(">I", call, at + 4)
                at += 8 + size + -size % 4
            known = program == _CORE_PROGRAM
            result = self._call(links, procedure, call[at:]) if known and procedure else b""
            reply = _words(number, 1, 0, 0, 0, 0 if known else 1) + result
            client.sendall(_words(_LAST_FRAGMENT | len(reply)) + reply)

    def _call(self, links: dict[int, Exchange], procedure: int, arguments: bytes) -> bytes:
        if procedure == _CREATE_LINK:
            link = max(links, default=0) + 1
            links[link] = Exchange(self._twin)
            return _words(0, link, 0, _LARGEST_WRITE)
        (link,) = struct.unpack_from(">I", arguments)
        if (exchange := links.get(link)) is None:
            return _words(_INVALID_LINK, 0, 0)
        if procedure == _WRITE:
            flags, size = struct.unpack_from(">2I", arguments, 12)
            exchange.write(arguments[20 : 20 + size], bool(flags & _END_FLAG))
            return _words(0, size)
        if procedure == _READ:
            return _read(exchange, arguments)
        if procedure == _READ_STATUS:
            return _words(0, _MESSAGE_AVAILABLE * exchange.waiting)
        if procedure == _CLEAR:
            exchange.clear()
        elif procedure == _DESTROY_LINK:
            del links[link]
        else:
            return _words(_NOT_SUPPORTED, 0)
        return _words(0)


def _read(exchange: Exchange, arguments: bytes) -> bytes:
    count, timeout_ms, _, flags, character = struct.unpack_from(">5I", arguments, 4)
    stop_at = bytes([character & 0xFF]) if flags & _STOP_FLAG else b""
    if (data := exchange.read(count, timeout_ms / 1000, stop_at)) is None:
        return _words(_TIMED_OUT, 0, 0)
    reason = (
        (_BY_COUNT if len(data) == count else 0)
        | (_BY_CHARACTER if stop_at and data.endswith(stop_at) else 0)
        | (0 if exchange.waiting else _BY_END)
    )
    return _words(0, reason, len(data)) + data + bytes(-len(data) % 4)
