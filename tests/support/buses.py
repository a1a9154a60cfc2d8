"""Twins on a stand-in USB bus, and behind a stand-in Prologix adapter."""

import errno
import importlib
import json
import os
import re
import select
import struct
import threading
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from usb_host.stand_in_libusb import FRAME, Backend

from fsoharq.drivers.sim.wire.protocols import TcpServer, receive
from fsoharq.drivers.sim.wire.scpi import block
from fsoharq.drivers.sim.wire.twin import Exchange

TRANSPORTS = ["vxi11", "hislip", "usb"]
_TRANSFER = struct.Struct("<BBBxIB3x")  # USBTMC: kind, tag, its inverse, size, end of message


class UsbServer(TcpServer):
    """A USBTMC instrument that stalls at an empty transfer, as some do."""

    def __init__(self, twin, vendor=0x1313, product=0x804A, allowed=True):
        super().__init__(twin)
        self._twin, self._claim = twin, threading.Lock()
        self._exchange = Exchange(twin)  # An unread reply outlasts whoever asked for it.
        self._request = None
        twin.usb_writes = self._sizes = []
        self.address = f"USB0::{vendor:#06x}::{product:#06x}::{twin.serial}::INSTR"
        device = {"vendor": vendor, "product": product, "serial": twin.serial, "allowed": allowed}
        file = Path(os.environ["USB_BUS"], f"{twin.serial}.json")
        file.write_text(json.dumps(device | {"port": self._where[1]}))

    def serve_client(self, client):
        with ExitStack() as claim:
            while True:
                what, timeout_ms, size = FRAME.unpack(receive(client, FRAME.size))
                code, reply = 0, b""
                if what == b"w":
                    code = self._out(receive(client, size))
                elif what == b"r":
                    code, reply = self._in(client, timeout_ms / 1000)
                elif self._claim.acquire(blocking=False):
                    claim.callback(self._claim.release)
                else:
                    code = errno.EBUSY
                client.sendall(FRAME.pack(what, code, len(reply)) + reply)

    def _out(self, transfer):
        kind, tag, inverse, size, end = _TRANSFER.unpack_from(transfer)
        if not size or tag ^ inverse != 0xFF or len(transfer) % 4:
            return errno.EPIPE
        if kind == 2:
            self._request = tag, size
        else:
            self._sizes.append(size)
            self._exchange.write(transfer[_TRANSFER.size :][:size], bool(end & 1))
        return 0

    def _in(self, client, timeout_s):
        if self._exchange.waiting and (wait_s := min(self._exchange.delay_s(), timeout_s)):
            if select.select([client], [], [], wait_s)[0]:
                raise ConnectionResetError  # The process has died, and its claim goes with it.
            timeout_s = 0.001
        (tag, most), self._request = self._request, None
        if (data := self._exchange.read(most, timeout_s)) is None:
            return errno.ETIMEDOUT, b""
        if len(data) > (limit := getattr(self._twin, "usb_read_bytes", most)):
            data = data[:limit]
            self._exchange.clear()
        head = _TRANSFER.pack(2, tag, tag ^ 0xFF, len(data), not self._exchange.waiting)
        return 0, head + data + bytes(len(data) % 2)


def plug_in_usb(folder, monkeypatch):
    """Give this process and its children a USB bus, on which simulated benches are then served."""
    (folder / "usb").mkdir()
    monkeypatch.setenv("USB_BUS", str(folder / "usb"))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent / "usb_host"), prepend=os.pathsep)
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    monkeypatch.setattr("usb.backend.libusb1.get_backend", Backend)
    monkeypatch.setattr("fsoharq.drivers.sim.bench.serve", UsbServer)
    importlib.import_module("pyvisa_py.usb")  # It gave up on USB if it found no libusb before.


def on(transport, folder, monkeypatch):
    """What `SimConfig` needs to serve a bench over this transport."""
    if transport != "usb":
        return {"transport": transport}
    plug_in_usb(folder, monkeypatch)
    return {}


class Prologix:
    """The adapter's commands, and its escapes. It drops unescaped CR, LF, ESC and plus signs."""

    _LINE = re.compile(rb"((?:[^\r\n\x1b]++|\x1b.)*+)[\r\n]", re.DOTALL)

    def __init__(self, twins):
        self._bus = {address: Exchange(twin) for address, twin in twins.items()}
        self._settings = {"addr": "", "read_tmo_ms": "500"}
        self._partial = b""

    def answer(self, data):
        self._partial += data
        out = b""
        while line := self._LINE.match(self._partial):
            self._partial = self._partial[line.end() :]
            out += self._obey(line[1]) or b""
        return out

    def _obey(self, line):
        instrument = self._bus.get(self._settings["addr"])
        if line.startswith(b"++"):
            command, _, self._settings[command] = line[2:].decode().partition(" ")
            if instrument and command == "read":
                return instrument.read(1 << 30, int(self._settings["read_tmo_ms"]) / 1000)
            if instrument and command == "clr":
                instrument.clear()
        elif instrument and line:
            instrument.write(re.sub(rb"(?s)\x1b(.)|\+", rb"\1", line), end=True)
        return None


class _PrologixServer(TcpServer):
    form = "PRLGX-TCPIP::{}::{}::INTFC"

    def __init__(self, twins):
        self._adapter, self._one_client = Prologix(twins), threading.Lock()
        super().__init__(next(iter(twins.values())))

    def serve_client(self, client):
        with self._one_client:
            while data := client.recv(1 << 16):
                client.sendall(self._adapter.answer(data))


@contextmanager
def terminal(answer):
    """The path of a pty, whose far end replies with `answer(data)`."""
    import tty

    (ours, theirs), (closing_end, close) = os.openpty(), os.pipe()
    tty.setraw(theirs)

    def serve():
        while closing_end not in select.select([ours, closing_end], [], [])[0]:
            os.write(ours, answer(os.read(ours, 4096)))

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    try:
        yield os.ttyname(theirs)
    finally:
        os.close(close)
        thread.join()
        for each in (ours, theirs, closing_end):
            os.close(each)


@contextmanager
def prologix(twins, kind="TCPIP"):
    """The name of an adapter with these twins on its bus, by their addresses."""
    if kind == "ASRL":
        with terminal(Prologix(twins).answer) as port:
            yield f"PRLGX-ASRL::{port}::INTFC"
    else:
        with closing(_PrologixServer(twins)) as server:
            yield server.address


def keep_waveforms(twin):
    """Teach a twin to take a block, and to send the last one back."""
    kept = []
    twin.add("DATA", lambda text: kept.append(block(text)))
    twin.add("DATA?", lambda _: b"#7%07d%b" % (len(kept[-1]), kept[-1]))
    return kept
