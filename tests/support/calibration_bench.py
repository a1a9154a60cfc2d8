"""One simulated bench and rig that many calibration tests can share, each with its own truth."""

import uuid
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
from benches import without_sockets

from fsoharq.calibration import LITable
from fsoharq.calibration.bench.procedure import calibrate
from fsoharq.drivers.rig import Rig, open_rig
from fsoharq.drivers.safety.guard import Limits
from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.drivers.sim.optics.path import Truth


@dataclass
class Bench:
    sim: SimBench
    rig: Rig
    limit_w: float = 0.35

    @property
    def path(self):
        return self.sim.path

    @property
    def truth(self):
        return self.sim.path.truth

    @property
    def highest_a(self):
        """The highest current that reached the simulated controller."""
        return max(self.sim.laser.setpoints_a, default=0.0)

    def renew(self, truth=None, **changes):
        """Forget every change that a test made to the light path."""
        path = self.path
        path.truth = replace(truth or Truth(), **changes)
        path.peak_launch_w, path.extra_loss_db, path.blocked, path.fade = 0.0, 0.0, False, None
        path.current.time_constant_s = path.setting.time_constant_s = 0.0
        vars(path).pop("received_w", None)
        self.sim.laser.setpoints_a.clear()
        return self

    def calibrate(self, limit_w=0.35, max_current_a=0.95, **given):
        self.limit_w = limit_w
        self.rig.laser.limits = Limits(max_current_a, limit_w)
        stated = {
            "path_loss_db": self.truth.insertion_loss_db,
            "volts_per_watt": self.truth.volts_per_watt if self.rig.detector.unit == "V" else None,
        }
        try:
            return calibrate(self.rig, **stated | given)
        finally:
            assert not self.sim.laser.on

    def reshape(self, change):
        """Make the laser give `change(current_a, usual_w)`."""
        usual = self.truth.light_w
        self.truth.light_w = lambda current_a: change(current_a, usual(current_a))

    def distort(self, change):
        """Make the detector see `change(usual_w)`."""
        usual = self.path.received_w
        self.path.received_w = lambda: change(usual())

    def table(self, scale=1.0, shift_a=0.0, rows=40):
        currents_a = np.linspace(0, 0.8, rows)
        powers_w = [scale * self.truth.light_w(max(a - shift_a, 0.0)) for a in currents_a]
        return LITable(currents_a, np.array(powers_w))

    def power_error(self, calibration):
        """The worst true error of launch power, from 5% to 100% of the top."""
        laser = calibration.laser
        asked_w = np.geomspace(0.05, 1, 400) * laser.max_power_w
        return max(abs(self.truth.light_w(laser.current_a(w)) / w - 1) for w in asked_w)

    def fade_error_db(self, calibration, range_db=45.0):
        asked_db = np.linspace(0, range_db, 400)
        commands_db = calibration.attenuator.command_db(asked_db) - self.rig.setting_range[0]
        return np.abs([self.truth.attenuation_db(c) for c in commands_db] - asked_db).max()


@contextmanager
def open_bench(direct=True, **config):
    """If `direct`, the drivers' bytes bypass their sockets."""
    with (
        SimBench(SimConfig(serial=uuid.uuid4().hex[:12], **config)) as sim,
        without_sockets(sim) if direct else nullcontext(),
    ):
        label = sim.label
        limits = Limits(label.max_current_a, label.max_power_w)
        with open_rig(label.connections, limits, label.wavelength_m) as rig:
            rig.monitor.by_clock = False
            yield Bench(sim, rig)
