"""The twins' shared optical path and its drive inputs: the truth, which no controller may read."""

import copy
import math
import random
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ..config import SimConfig
from .fading import PathFading
from .signals import (
    Envelope,
    FirstOrderLag,
    Floats,
    GainProcess,
    MachZehnder,
    ModulatorParameters,
    attenuator_gain,
)

TRANSMITTER_W = 1e-3
_LASER_SETTLING_S = 0.002
_ATTENUATOR_SETTLING_S = 0.008
_BY_VOLTAGE_SETTLING_S = 1 / (math.tau * 1e3)  # one pole at 1 kHz
_SWITCH_ON_DELAY_S = 0.3
_SPONTANEOUS_W_PER_A = 5e-4
_BIAS_STEP = 0.001  # of the half-wave voltage: each step means working the waveform out again
_FADE_KNOTS = 1000  # in a record, for a fade that is given as a plain function
_AMPERES_PER_VOLT, _LIMIT_A = 0.2, 0.95  # of a current source that a generator drives

# One Thorlabs V1550A, as measured in pfjarschel/photonicamp_V1550A. Its loss goes nearly as the
# fourth power of the voltage, and `_CORRECTION_FIT` is a smooth fit to the rest: 1 at 5 V.
_MEASURED_V = np.linspace(1, 5, 9)
_MEASURED_DB = np.array([0.03, 0.16, 0.55, 1.44, 3.18, 6.24, 10.87, 16.88, 23.54])
_POWER_LAW_DB = _MEASURED_DB[-1] * (_MEASURED_V / 5) ** 4
_CORRECTION_FIT = np.polyfit(
    _MEASURED_V / 5, _MEASURED_DB / _POWER_LAW_DB, 5, w=_POWER_LAW_DB + 0.1
).tolist()


@dataclass
class Truth:
    threshold_a: float = 0.047
    slope_w_per_a: float = 0.68
    roll_over_per_a: float = 0.16
    kink_a: float = 0.37
    kink: float = 0.06
    """The share of the slope that is lost above `kink_a`."""
    insertion_loss_db: float = 3.2
    attenuator_gain_error: float = 0.03
    ripple_db: float = 0.15
    ripple_period_db: float = 23.0
    ripple_phase: float = 0.4
    dark_w: float = 3e-8
    noise_w: float = 1e-9
    relative_noise: float = 2e-4
    saturation_w: float = 0.5
    volts_per_watt: float = 50.0
    dark_v: float = 4e-4
    loss_at_5_v_db: float = 23.54
    """Of a voltage-driven attenuator. The defaults give the measured curve."""
    voltage_exponent: float = 4.0
    modulator: ModulatorParameters = field(default_factory=ModulatorParameters)

    @classmethod
    def drawn(cls, seed: int) -> "Truth":
        """Every such laser reaches 400 mW below 950 mA."""
        between = random.Random(f"truth {seed}").uniform
        return cls(
            threshold_a=between(0.025, 0.08),
            slope_w_per_a=between(0.65, 0.78),
            roll_over_per_a=between(0.05, 0.2),
            kink_a=between(0.2, 0.45),
            kink=between(0.0, 0.1),
            insertion_loss_db=between(2.0, 5.0),
            attenuator_gain_error=between(-0.04, 0.04),
            ripple_db=between(0.05, 0.25),
            ripple_period_db=between(18.0, 35.0),
            ripple_phase=between(0.0, math.tau),
            dark_w=between(5e-9, 1e-7),
            noise_w=between(5e-10, 3e-9),
            volts_per_watt=between(35.0, 65.0),
            dark_v=between(-5e-4, 1e-3),
            loss_at_5_v_db=between(23.0, 24.5),
            voltage_exponent=between(3.7, 4.3),
            modulator=ModulatorParameters.drawn(between),
        )

    def light_w(self, current_a: float) -> float:
        """The L-I curve."""
        above = current_a - self.threshold_a
        if above <= 0:
            return _SPONTANEOUS_W_PER_A * current_a
        lasing = above * (1 - self.roll_over_per_a * above)
        lasing -= self.kink * max(0.0, current_a - self.kink_a)
        return _SPONTANEOUS_W_PER_A * self.threshold_a + self.slope_w_per_a * max(0.0, lasing)

    def attenuation_db(self, commanded_db: float) -> float:
        """What the attenuator really adds to the insertion loss; zero at zero."""
        angle = math.tau * commanded_db / self.ripple_period_db + self.ripple_phase
        ripple = self.ripple_db * (math.sin(angle) - math.sin(self.ripple_phase))
        return commanded_db * (1 + self.attenuator_gain_error) + ripple

    def voltage_db(self, volts: float) -> float:
        """What a voltage-driven attenuator adds. It is electrostatic, so either sign will do."""
        if not volts:  # as on every bench that has none
            return 0.0
        share, bend = abs(volts) / 5, 0.0
        for coefficient in _CORRECTION_FIT:
            bend = bend * min(share, 1.0) + coefficient
        return self.loss_at_5_v_db * bend * math.pow(share, self.voltage_exponent)


class Path:
    """Laser, attenuator and detector, joined by light. Tests may change any attribute."""

    def __init__(self, config: SimConfig) -> None:
        self.truth = Truth.drawn(config.seed) if config.randomise else Truth()
        if config.noise_w is not None:
            self.truth.noise_w = config.noise_w
        if config.attenuator is None and not config.still_path:
            self.truth.insertion_loss_db += 13.0  # room for the fades that are brighter than 1
        self.impairments = config
        """Where hum, echo, the bias's drift and the like are read, which a test may replace."""
        self._began_s = time.monotonic()
        self.modulator = None
        if config.generator is not None:
            self.modulator = MachZehnder(self._optics)
            self.truth.insertion_loss_db += 3.0  # at full transmission
        self.lock = threading.RLock()
        self.extra_loss_db = 0.0
        self.blocked = False
        self.fade: Callable[[float], float] | None = None
        """The fade at a time, for a path that fades by itself."""
        self.peak_launch_w = 0.0
        """The most that the laser was ever driven to emit."""
        self.switch_on_delay_s = _SWITCH_ON_DELAY_S if config.realistic else 0.0
        self.current = FirstOrderLag(_LASER_SETTLING_S if config.realistic else 0.0)
        self.setting = FirstOrderLag(_ATTENUATOR_SETTLING_S if config.realistic else 0.0)
        self.voltage = FirstOrderLag(_BY_VOLTAGE_SETTLING_S if config.realistic else 0.0)
        """Across a voltage-driven attenuator."""
        self._gauss = random.Random(f"noise {config.seed}").gauss
        self._ahead_s = self._recorded_to_s = 0.0
        if config.laser is None:
            self._add_transmitter()

    def _add_transmitter(self) -> None:
        """It is always on. A fixed attenuator brings its light down to a receiver's range."""
        truth = self.truth
        lasing_w = TRANSMITTER_W - truth.light_w(truth.threshold_a)
        self.current.jump(truth.threshold_a + lasing_w / truth.slope_w_per_a)
        truth.insertion_loss_db += 10.0

    def _optics(self) -> ModulatorParameters:
        """The modulator as its bias has drifted."""
        optics = self.truth.modulator
        drift = self.impairments.bias_drift_per_s * (time.monotonic() - self._began_s)
        if bias := _BIAS_STEP * round(drift / _BIAS_STEP):
            return replace(optics, null_v=optics.null_v + bias * optics.half_wave_v)
        return optics

    def time_s(self) -> float:
        """The fades' clock. It skips the rest of a record that a scope returned early."""
        now_s = time.monotonic()
        self._ahead_s = max(self._ahead_s, self._recorded_to_s - now_s)
        return now_s + self._ahead_s

    def drive(self, current_a: float, not_before: float) -> None:
        self.current.set_target(current_a, not_before)
        self.peak_launch_w = max(self.peak_launch_w, self.truth.light_w(current_a))

    def launch_w(self) -> float:
        return self.truth.light_w(self.current.value())

    def attenuation_db(self) -> float:
        """The attenuators' true attenuation now, above their least."""
        setting, volts = self.setting.value(), self.voltage.value(self._ahead_s)
        return self.truth.attenuation_db(setting) + self.truth.voltage_db(volts)

    def received_w(self) -> float:
        """The light on the detector now; of modulated light, the mean."""
        fade = self.fade(self.time_s()) if self.fade else 1.0
        return self._unfaded_w() * fade * math.pow(10, -self.attenuation_db() / 10)

    def received_at(self, times_s: Floats) -> Floats:
        """The light at rising times of the recent past, as a voltage-driven attenuator left it."""
        volts = self.voltage.at(times_s, self._ahead_s).tolist()
        losses_db = np.array([self.truth.voltage_db(each) for each in volts])
        losses_db += self.truth.attenuation_db(self.setting.value())
        return np.asarray(self._unfaded_w() * 10 ** (-losses_db / 10))

    def _unfaded_w(self) -> float:
        if self.blocked:
            return 0.0
        loss_db = self.truth.insertion_loss_db + self.extra_loss_db
        share = self.modulator.mean() if self.modulator else 1.0
        return self.launch_w() * share * math.pow(10, -loss_db / 10)

    def envelope(self, duration_s: float) -> Envelope | None:
        """How the light will move over a record that begins now; None if it will be constant."""
        if not self.fade and self.setting.step_s() == self.voltage.step_s() == math.inf:
            return None
        start_s = self.time_s()
        self._recorded_to_s = start_s + duration_s
        steady_w, processes = self._unfaded_w(), []
        for lag, loss_db in (
            (self.setting, self.truth.attenuation_db),
            (self.voltage, self.truth.voltage_db),
        ):
            if lag.step_s() == math.inf:
                steady_w *= math.pow(10, -loss_db(lag.target) / 10)
            else:
                processes.append(attenuator_gain(copy.copy(lag), loss_db, self._ahead_s))
        if isinstance(self.fade, PathFading):
            processes.append(self.fade.over(start_s, duration_s))
        elif self.fade:
            knots_s = np.linspace(0, duration_s, _FADE_KNOTS)
            logs = np.log([max(self.fade(start_s + each), 1e-30) for each in knots_s.tolist()])
            processes.append(
                GainProcess(lambda times_s: np.interp(times_s, knots_s, logs), knots_s[1])
            )
        return Envelope(steady_w, processes) if processes else None

    def detected_w(self, averages: int = 1, light_w: float | None = None) -> float:
        """The light, by default that of now, with dark level and noise."""
        truth, light_w = self.truth, self.received_w() if light_w is None else light_w
        noise_w = math.hypot(truth.noise_w, truth.relative_noise * light_w) / math.sqrt(averages)
        return self._gauss(light_w + truth.dark_w, noise_w)


class GeneratorOutput(ABC):
    """One channel of any generator. Each subclass here is something that it may be cabled to."""

    path: Path
    state: dict[str, Any]
    peak_v = 0.0
    """The most that the load has ever seen, of either sign."""
    uploads = 0
    interruptions = 0
    """How often a change of range has broken the output while it was on."""

    @property
    def on(self) -> bool:
        return bool(self.state["on"])

    @abstractmethod
    def deliver(self, volts: Floats, rate_hz: float) -> None: ...


class OnModulator(GeneratorOutput):
    suffix: ClassVar[str] = "G"
    label_options: ClassVar[dict[str, Any]] = {"min_voltage": 0.0, "max_voltage": 1.0}

    def deliver(self, volts: Floats, rate_hz: float) -> None:
        assert self.path.modulator is not None
        self.path.modulator.drive(volts, rate_hz)


class OnAttenuator(GeneratorOutput):
    suffix: ClassVar[str] = "V"
    label_options: ClassVar[dict[str, Any]] = {"max_voltage": 5.0}

    def deliver(self, volts: Floats, rate_hz: float) -> None:
        self.path.voltage.follow(volts, rate_hz)


class OnLaser(GeneratorOutput):
    """The control input of a current source, whose limit is set by hand."""

    suffix: ClassVar[str] = "L"
    label_options: ClassVar[dict[str, Any]] = {
        "amperes_per_volt": _AMPERES_PER_VOLT,
        "external_limit": _LIMIT_A,
    }
    setpoint_a = 0.0

    def deliver(self, volts: Floats, rate_hz: float) -> None:
        """Of a signal that moves, the laser is taken to give the peak."""
        self.setpoint_a = max(float(volts.max()), 0.0) * _AMPERES_PER_VOLT
        if not self.setpoint_a:
            self.path.current.jump(0.0)
        elif (current_a := min(self.setpoint_a, _LIMIT_A)) != self.path.current.target:
            self.path.drive(current_a, 0.0)
