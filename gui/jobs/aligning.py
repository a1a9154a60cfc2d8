"""The Align tab's job: a live reading, with or without light."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ...testbed.operations.manual_light import Level
from ...testbed.operations.monitoring import News, View, monitor
from ...testbed.settings.bench import Bench
from .bench import LOOK_S, consent, look, or_simulated
from .worker import Port


@contextmanager
def _looking(port: Port, bench: Bench | None) -> Iterator[None]:
    """Keep the top bar true while no guard holds the laser. One that is absent delays nothing."""
    done = threading.Event()

    def keep_looking() -> None:
        while bench and not done.wait(LOOK_S):
            port.tell(look(port, bench))

    thread = threading.Thread(target=keep_looking, name="looking")
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def align(port: Port, bench: Bench | None, light: bool, top: Level | None, idle_s: float) -> bool:
    """As `monitor`, whose orders the window sends."""

    def tell(news: News) -> None:
        if not (isinstance(news, View) and port.behind):
            port.tell(news)

    with (
        port.wire_log.listening(alone=True),
        or_simulated(bench) as used,
        _looking(port, None if light else bench),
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
