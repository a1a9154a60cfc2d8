"""The Align tab's job: a live reading, with or without light."""

import threading
from collections.abc import Callable, Iterator
from contextlib import (
    AbstractContextManager,
    ExitStack,
    closing,
    contextmanager,
    nullcontext,
    suppress,
)
from dataclasses import dataclass

from ...drivers.registry import open_instrument
from ...errors import FsoharqError
from ...testbed.operations.lit_bench import Level
from ...testbed.operations.monitoring import AlignmentUpdate, View, monitor
from ...testbed.operations.simulated import laser_meter
from ...testbed.settings.bench import Bench
from .bench import POLL_S, consent, known_simulated, or_simulated, poll_laser
from .worker import Port

_METER_S = 0.25


@dataclass(frozen=True)
class AtLaser:
    """A reading of a simulated bench's second meter."""

    power_w: float


@contextmanager
def _repeating(step: Callable[[], None], every_s: float) -> Iterator[None]:
    """On a thread, so that an instrument that is absent delays nothing."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(every_s):
            step()

    thread = threading.Thread(target=repeat, name="polling")
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _polling_laser(port: Port, bench: Bench | None) -> AbstractContextManager[None]:
    """Keep the laser's state in the top bar up to date while no guard holds the laser."""
    return (
        _repeating(lambda: port.tell(poll_laser(port, bench)), POLL_S) if bench else nullcontext()
    )


@contextmanager
def _reading_laser_meter(port: Port, bench: Bench) -> Iterator[None]:
    """Read a simulated bench's second meter, as the operator would hold one at a real laser."""
    with ExitStack() as stack:
        with suppress(FsoharqError):  # Alignment needs none.
            if known_simulated(bench) and (where := laser_meter(bench)):
                meter = stack.enter_context(closing(open_instrument(where)))
                meter.prepare(bench.source.wavelength_m)

                def read() -> None:
                    with suppress(FsoharqError):
                        port.tell(AtLaser(meter.read()))

                stack.enter_context(_repeating(read, _METER_S))
        yield


def align(port: Port, bench: Bench | None, light: bool, top: Level | None, idle_s: float) -> bool:
    """As `monitor`, whose orders the window sends."""

    def tell(news: AlignmentUpdate) -> None:
        if not (isinstance(news, View) and port.backlogged):
            port.tell(news)

    with (
        port.wire_log.listening(alone=True),
        or_simulated(bench) as used,
        _reading_laser_meter(port, used) if light else _polling_laser(port, bench),
    ):
        arm = light and (bench is None or consent(port, bench))
        return monitor(
            used,
            arm=arm,
            top=top,
            orders=port.orders,
            idle_s=idle_s,
            stop=port.control,
            listen=tell,
        )
