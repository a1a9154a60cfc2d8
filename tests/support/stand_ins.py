"""A laser, a watchdog and a clock in memory, for safety tests that take no time at all."""

import time

import pytest

from fsoharq.drivers import Connection, Identity, LaserStatus
from fsoharq.errors import FsoharqError, InstrumentError

LASER = Connection("laser", "thorlabs-itc4000", "TCPIP::127.0.0.1::1::SOCKET")  # never opened
GENERATOR = Connection("generator", "keysight-33500b", "TCPIP::127.0.0.1::2::SOCKET")
ATTENUATOR = Connection("attenuator", "keysight-33500b", "TCPIP::127.0.0.1::3::SOCKET")


class Clock:
    """Stands in for the module `time`. Only sleeping moves it."""

    time = staticmethod(time.time)

    def __init__(self):
        self.now, self.sleeps = 100.0, []

    def monotonic(self):
        return self.now

    perf_counter = monotonic

    def sleep(self, seconds):
        self.sleeps.append(seconds)
        self.now += max(seconds, 1e-9)
        if len(self.sleeps) > 20_000:
            pytest.fail("it waits for ever")


class Diode:
    """Every call goes into `log`. `before` maps a call's name to what happens just ahead of it."""

    def __init__(self, log):
        self.identity = Identity("ACME", "LD", "1")
        self.on, self.setpoint_a, self.limit_a, self.delay_s = False, 0.0, 1.0, 0.0
        self.trips, self.tec_faults, self.cooled = (), (), True
        self.log, self.before, self.setpoints_a = log, {}, []

    def fail(self, name, times=10**9, error=None):
        left = iter(range(times))

        def fault():
            if next(left, None) is not None:
                raise error or InstrumentError("laser", "no reply")

        self.before[name] = fault

    def _called(self, name):
        self.log.append(name)
        self.before.get(name, lambda: None)()
        return LaserStatus(self.on, self.setpoint_a, self.trips, self.tec_faults)

    def status(self):
        return self._called("status")

    def recover(self):
        self._called("recover")

    def close(self):
        self._called("close")

    def tec_on(self):
        self._called("tec_on")
        return self.cooled

    def prepare(self, limit_a):
        self._called("prepare")
        self.limit_a, self.setpoint_a = limit_a, 0.0

    def set_current(self, current_a):
        self.setpoints_a.append(current_a)
        self.setpoint_a = current_a
        return self._called("set_current")

    def switch_on(self):
        self.on = True
        self._called("switch_on")
        return self.delay_s

    def switch_off(self):
        self._called("switch_off")
        self.on, self.setpoint_a = False, 0.0


class Attenuator(Diode):
    """A transmitter's."""

    connection = ATTENUATOR

    def darken(self):
        self._called("darken")


class Dog:
    """The controller's end of a watchdog, with no process behind it."""

    def __init__(self, log, clock):
        self.log, self.clock = log, clock
        self.alive, self.armed, self.beats, self.told = True, False, [], []

    def start(self, *orders):
        self.told += orders
        return self

    def wait_until_ready(self):
        if not self.alive:
            raise FsoharqError("no watchdog")

    def identify(self, news):
        self.told.append(news)

    follow = identify

    def arm(self):
        self.wait_until_ready()
        self.log.append("arm")
        self.armed = True

    def disarm(self):
        self.log.append("disarm")
        self.armed = False

    def beat(self):
        self.beats.append(self.clock.monotonic())

    def close(self):
        self.log.append("dismiss")


class Output:
    """A generator that follows the laser off."""

    connection = GENERATOR

    def __init__(self, log, faults=0):
        self.log, self.faults = log, faults

    def switch_off(self):
        self.log.append("generator off")
        self.faults -= 1
        if self.faults >= 0:
            raise InstrumentError("generator", "no reply")

    def close(self):
        pass
