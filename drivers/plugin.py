"""Everything that a driver in a package of its own needs. docs/instruments.md shows how."""

from ..errors import InstrumentError, OverRange, Refused
from .base import Driver
from .contract import check_driver
from .detectors.scope import Scope
from .detectors.scope_settings import CENTRE_DIVISIONS, Scaling, round_to_step
from .laser_base import LaserDriver
from .options import Option, choice, real, whole
from .roles import (
    Capture,
    CaptureLimits,
    Connection,
    Generator,
    Identity,
    LaserStatus,
    LongRecorder,
    Record,
    Recorder,
    RecordLimits,
    WaveformLimits,
)
from .scpi import FLAG, INTEGER, NUMBER, WORD, ScpiDriver, Settings, is_on, put
from .workarounds import Command

__all__ = [
    "CENTRE_DIVISIONS",
    "FLAG",
    "INTEGER",
    "NUMBER",
    "WORD",
    "Capture",
    "CaptureLimits",
    "Command",
    "Connection",
    "Driver",
    "Generator",
    "Identity",
    "InstrumentError",
    "LaserDriver",
    "LaserStatus",
    "LongRecorder",
    "Option",
    "OverRange",
    "Record",
    "RecordLimits",
    "Recorder",
    "Refused",
    "Scaling",
    "Scope",
    "ScpiDriver",
    "Settings",
    "WaveformLimits",
    "check_driver",
    "choice",
    "is_on",
    "put",
    "real",
    "round_to_step",
    "rung",
    "whole",
]

rung = round_to_step  # its earlier name
