"""A bench's instruments, open together: the guarded laser, the attenuator and the detector."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import cast

from ..errors import InstrumentError
from .registry import check_connection, open_instrument
from .roles import Attenuator, Connection, Detector, Identity, Instrument, LaserStatus, Role
from .safety.guard import Guard
from .safety.limits import Limits
from .safety.stopping import Stop


@dataclass(frozen=True)
class Rig:
    """Its methods retry passing faults. `attenuator` is None where the path fades by itself."""

    laser: Guard
    attenuator: Attenuator | None
    detector: Detector
    wavelength_m: float
    attenuation_range_db: tuple[float, float] | None

    @property
    def identities(self) -> dict[Role, Identity]:
        found: dict[Role, Identity] = {"laser": self.laser.identity}
        if self.attenuator is not None:
            found["attenuator"] = self.attenuator.identity
        return found | {"detector": self.detector.identity}

    def read(self) -> float:
        """One reading in `detector.unit`, dark level included."""
        self.laser.wait(0)
        return self.laser.retry(self.detector, self.detector.read)

    def set_attenuation(self, attenuation_db: float) -> None:
        attenuator = self.attenuator
        assert attenuator is not None
        self.laser.wait(0)
        self.laser.retry(attenuator, lambda: attenuator.set_attenuation(attenuation_db))


@contextmanager
def open_rig(
    connections: Mapping[Role, Connection],
    limits: Limits,
    wavelength_m: float,
    *,
    stop: Stop | None = None,
    on_fault: Callable[[InstrumentError], None] = lambda _: None,
    on_status: Callable[[LaserStatus], None] = lambda _: None,
) -> Iterator[Rig]:
    """Open and prepare every instrument with the light off. The light is out again at the end."""
    for connection in connections.values():
        check_connection(connection)
    # The guard is the inner block: the light goes out before any other port is closed.
    with (
        ExitStack() as ports,
        Guard(
            connections["laser"], limits, stop=stop, on_fault=on_fault, on_status=on_status
        ) as guard,
    ):

        def opened(role: Role) -> Instrument:
            instrument: Instrument = guard.retry(None, lambda: open_instrument(connections[role]))
            return ports.enter_context(closing(instrument))

        detector = cast(Detector, opened("detector"))
        guard.retry(detector, lambda: detector.prepare(wavelength_m))
        if "attenuator" not in connections:
            yield Rig(guard, None, detector, wavelength_m, None)
            return
        attenuator = cast(Attenuator, opened("attenuator"))
        range_db = guard.retry(attenuator, lambda: attenuator.prepare(wavelength_m))
        yield Rig(guard, attenuator, detector, wavelength_m, range_db)
