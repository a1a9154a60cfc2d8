"""Instruments by role, and the guard that is the only way to a laser."""

from fsoharq.drivers.discovery import attached
from fsoharq.drivers.guard import Guard
from fsoharq.drivers.limits import Limits
from fsoharq.drivers.registry import drivers
from fsoharq.drivers.roles import Attenuator, Connection, Detector, Identity, Laser, LaserStatus
from fsoharq.drivers.stopping import Stop

__all__ = [
    "Attenuator",
    "Connection",
    "Detector",
    "Guard",
    "Identity",
    "Laser",
    "LaserStatus",
    "Limits",
    "Stop",
    "attached",
    "drivers",
]
