from .registry import drivers
from .roles import Attenuator, Connection, Detector, Generator, Identity, Laser, LaserStatus
from .safety.guard import Guard
from .safety.monitor import Limits
from .safety.stopping import Stop
from .transport.diagnosis import attached

__all__ = [
    "Attenuator",
    "Connection",
    "Detector",
    "Generator",
    "Guard",
    "Identity",
    "Laser",
    "LaserStatus",
    "Limits",
    "Stop",
    "attached",
    "drivers",
]
