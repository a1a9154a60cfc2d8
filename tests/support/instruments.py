"""Any driver against its twin, and a link that plays a written exchange."""

import dataclasses
import socket
import tomllib
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path

from benches import without_sockets

from fsoharq.drivers.registry import open_instrument
from fsoharq.drivers.roles import Connection
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.transport.stream import Transport

EXAMPLES = Path(__file__).parents[2] / "examples"
WAVELENGTH_M = 1550e-9
LASERS = ["thorlabs-itc4000", "arroyo", "scpi"]
ATTENUATORS = ["keysight-8157x", "oz-dd100", "scpi"]
SCOPES = ["keysight-infiniivision", "rigol-ds1000z", "rigol-dho", "tektronix"]
DETECTORS = ["thorlabs-pm100", *SCOPES, "scpi"]
_NOT_OPTIONS = {"driver", "address", "wavelength", "max_power", "max_current", "max_input"}


def example_options(role):
    table = tomllib.loads((EXAMPLES / "scpi-bench.toml").read_text())[role]
    return {key: value for key, value in table.items() if key not in _NOT_OPTIONS}


@contextmanager
def opened(role, driver, options=None, *, direct=False, **config):
    """The bench, the twin and the open driver. `scpi` is the example's, on the default twin.

    With `direct`, the driver is opened `without_sockets`.
    """
    twin = {} if driver == "scpi" else {role: driver}
    with SimBench(SimConfig(**{"timeout_s": 10} | twin | config)) as bench:
        options = (example_options(role) if driver == "scpi" else {}) | (options or {})
        connection = dataclasses.replace(
            bench.label.connections[role], driver=driver, options=options
        )
        with without_sockets(bench) if direct else nullcontext():
            instrument = open_instrument(connection)
        with closing(instrument):
            yield bench, getattr(bench, role), instrument


def shine(bench, current_a=0.6, attenuation_db=0.0):
    """Light the path behind the drivers' backs."""
    bench.path.blocked = False
    bench.path.current.jump(current_a)
    bench.path.setting.jump(attenuation_db)


def tell(twin, message):
    """The twin's reply, with no wire between."""
    return twin.handle(message)[0].decode("latin-1").strip()


def connect(bench, role):
    _, host, port, _ = bench.label.connections[role].address.split("::")
    return socket.create_connection((host, int(port)), timeout=10)


class Script(Transport):
    """Holds the driver to pairs of (message, the bytes that answer it)."""

    def __init__(self, connection, pairs):
        super().__init__(connection, "")
        self.pairs = list(pairs)
        self._unread = b""

    def write(self, message):
        assert self.pairs, f"unexpected {message!r}"
        expected, reply = self.pairs.pop(0)
        assert message == expected
        self._unread += reply if isinstance(reply, bytes) else f"{reply}\n".encode() * bool(reply)

    def _line(self):
        return self._bytes(self._unread.find(b"\n") + 1)

    def _bytes(self, count):
        if not 0 < count <= len(self._unread):
            raise TimeoutError
        data, self._unread = self._unread[:count], self._unread[count:]
        return data

    def _idle(self, *_):
        pass

    close = _reset = _send = _apply_timeout = _idle


def greeting(identity, clear="*CLS"):
    return [("*IDN?", identity), ("*IDN?", identity), ("*ESE?", "0"), (clear, None)]


@contextmanager
def scripted(kind, pairs, **options):
    """A driver of this class, which must go through all of the exchange."""
    connection = Connection(kind.role, "scripted", "nowhere", options=options)
    script = Script(connection, pairs)
    yield kind(connection, script)
    assert not script.pairs


def install(folder, monkeypatch, entries):
    """What pip would leave of a package with these entry points."""
    info = folder / "lab_drivers-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: lab-drivers\nVersion: 1.0\n")
    lines = [f"{name} = {target}" for name, target in entries.items()]
    (info / "entry_points.txt").write_text("\n".join(["[fsoharq.drivers]", *lines]))
    monkeypatch.syspath_prepend(folder)
