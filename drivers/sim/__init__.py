"""Simulated instruments that speak the real ones' protocols and share one optical path."""

from fsoharq.drivers.sim.bench import SimBench
from fsoharq.drivers.sim.config import Label, SimConfig
from fsoharq.drivers.sim.process import SpawnedBench, spawn

__all__ = ["Label", "SimBench", "SimConfig", "SpawnedBench", "spawn"]
