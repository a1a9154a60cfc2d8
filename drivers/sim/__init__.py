"""Simulated instruments that speak the real ones' protocols and share one optical path."""

from .bench import SimBench
from .config import Label, SimConfig
from .process import SpawnedBench, spawn

__all__ = ["Label", "SimBench", "SimConfig", "SpawnedBench", "spawn"]
