"""What the controller relies on in a driver, as a test that the driver's author can run."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any
from unittest import mock

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, InstrumentError, Refused
from .base import Driver
from .registry import find_driver, require_complete
from .roles import Capture, Connection, LongRecorder, Recorder, setter_of

_TRUE_WITHIN = 0.03
_INTERVAL_S, _SAMPLES = 1e-6, 20_000
_RATE_HZ = 1e5


def check_driver(
    connection: Connection,
    driver: type[Driver] | None = None,
    *,
    wavelength_m: float = 1550e-9,
    signal: Callable[[], float] | None = None,
    output: Callable[[], ArrayLike] | None = None,
) -> list[str]:
    """Hold a detector's, an attenuator's or a generator's driver to its contract.

    It works the instrument at the connection, real or simulated, so switch the laser off first.
    An attenuator moves over its range, and a generator gives voltages within its `span_v`.

    Parameters
    ----------
    connection
        The role, the address and the driver's own keys.
    driver
        The class. By default, the installed one that the connection names.
    wavelength_m
        What the instrument is prepared for.
    signal
        For a detector, which starts in the dark: puts a steady signal on its input, and returns
        that in the detector's unit. Readings and captures must then be true within 3%.
    output
        For a generator: returns the volts that reach its load, one value for each point.

    Returns
    -------
    list of str
        The rules that were checked, all of which hold.

    Raises
    ------
    AssertionError
        At the first rule that is broken, which it names.
    """
    if connection.role == "laser":
        raise InputError("Only the guard may work a laser. Try its driver with `fsoharq check`.")
    if driver is not None:
        require_complete(driver, f"The driver {driver.__name__}")
    kind = driver or find_driver(connection)
    kind.check(connection)
    with closing(kind(connection)) as instrument:
        test = _ContractTest(instrument)
        if connection.role == "detector":
            test.detector(wavelength_m, signal)
        elif connection.role == "generator":
            try:
                test.generator(output)
            finally:
                test.driver.switch_off()
        else:
            test.attenuator(wavelength_m)
    with test.rule("it can be closed twice"):
        instrument.close()
    return test.held


def _require(holds: object, found: object = "") -> None:
    if not holds:
        raise AssertionError(found)


@contextmanager
def _raises(kind: type[Exception]) -> Iterator[None]:
    try:
        yield
    except kind:
        return
    raise AssertionError(f"it raised no {kind.__name__}")


class _Interrupted(Exception):
    pass


class _ContractTest:
    def __init__(self, instrument: object) -> None:
        self.driver: Any = instrument
        self.held: list[str] = []

    @contextmanager
    def rule(self, words: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise AssertionError(f"The driver breaks the rule that {words}: {error!r}") from error
        self.held.append(words)

    def survives_faults(self, name: str, action: Callable[[], object]) -> None:
        link, read_line = self.driver.link, self.driver.link.read_line

        def garbled() -> str:
            return ("\x7f" if reading.call_count == 1 else "") + str(read_line())

        late = InstrumentError(self.driver.connection.name, "no reply in time")
        for fault, effect in [("late", late), ("garbled", garbled)]:
            reading = mock.Mock(side_effect=effect)
            with self.rule(f"`{name}` takes a {fault} reply for a fault, and then recovers"):
                with mock.patch.object(link, "read_line", reading), _raises(InstrumentError):
                    action()
                self.driver.recover()
                action()

    def attenuator(self, wavelength_m: float) -> None:
        driver = self.driver
        with self.rule("`prepare` returns the least and the most attenuation"):
            least, most = driver.prepare(wavelength_m)
            _require(0 <= least < most < math.inf, (least, most))
        with self.rule("it can be set and confirmed over that range"):
            for setting in (least, (least + most) / 2, most):
                setter_of(driver)(setting)
                driver.confirm()
        self.survives_faults("set_attenuation", lambda: setter_of(driver)(most))
        self.survives_faults("confirm", driver.confirm)

    def detector(self, wavelength_m: float, signal: Callable[[], float] | None) -> None:
        driver = self.driver
        with self.rule('it gives a finite reading, in "W" or "V"'):
            driver.prepare(wavelength_m)
            dark = driver.read()
            _require(driver.unit in ("W", "V") and math.isfinite(dark), (dark, driver.unit))
        true = signal() if signal else None

        def check_level(level: float) -> None:
            if true is not None:
                _require(abs(level - dark - true) <= _TRUE_WITHIN * true, f"{level:g} for {true:g}")

        self.survives_faults("read", lambda: check_level(driver.read()))
        if isinstance(driver, Recorder):
            self.recorder(check_level)
        if isinstance(driver, LongRecorder):
            self.long_recorder(check_level)

    def _samples(self, most: int, take: Callable[[float], Capture]) -> Capture:
        duration_s = min(most, _SAMPLES) * _INTERVAL_S
        before, capture = take(duration_s), take(duration_s)
        span_s = len(capture.volts) * capture.interval_s
        _require(capture.interval_s < 2.01 * _INTERVAL_S, f"{capture.interval_s:g} s a sample")
        _require(abs(span_s / duration_s - 1) < 0.01, f"{span_s:g} s for {duration_s:g} s")
        _require(np.isfinite(capture.volts).all(), "samples that are not finite")
        stale = np.ptp(capture.volts) and np.array_equal(before.volts, capture.volts)
        _require(not stale, "the same noise twice")
        return capture

    def recorder(self, check_level: Callable[[float], None]) -> None:
        driver = self.driver
        with self.rule("a capture is fresh, and as long and as fine as asked"):
            most = driver.capture_limits().most_samples
            check_level(self._samples(most, lambda s: driver.capture(s, _INTERVAL_S)).volts.mean())
        with self.rule("the longest capture that it promises can be had"):
            capture = driver.capture(most * _INTERVAL_S, _INTERVAL_S)
            _require(len(capture.volts) * capture.interval_s > 0.999 * most * _INTERVAL_S)
            check_level(driver.read())

    def long_recorder(self, check_level: Callable[[float], None]) -> None:
        driver = self.driver
        with self.rule("a record stays on the range asked for, and marks what it clips"):
            limits, level_v = driver.record_limits(), driver.read()
            tops_v = limits.full_scales_v
            ample_v = next((each for each in tops_v if each > 1.5 * level_v), tops_v[-1])
            for top_v in (ample_v, tops_v[0]):
                record = driver.capture_on(top_v, 1000 * _INTERVAL_S, _INTERVAL_S)
                _require(record.full_scale_v == top_v, f"a range of {record.full_scale_v:g} V")
                if not 0.8 < level_v / top_v < 1.2:
                    _require((record.clipped.mean() > 0.5) == (level_v > top_v), "`clipped`")

        def take(duration_s: float, heartbeat: Callable[[], None] = lambda: None) -> Any:
            return driver.capture_on(ample_v, duration_s, _INTERVAL_S, heartbeat)

        with self.rule("`heartbeat` can end a record, and the next is fresh and whole"):
            with _raises(_Interrupted):
                take(limits.most_samples * _INTERVAL_S, mock.Mock(side_effect=_Interrupted))
            check_level(self._samples(limits.most_samples, take).volts.mean())

    def generator(self, output: Callable[[], ArrayLike] | None) -> None:
        driver = self.driver

        def gives(volts: ArrayLike) -> None:
            if output:
                given = np.asarray(output())
                _require(np.allclose(given, volts, rtol=0, atol=0.01 * (high - low)), given)

        with self.rule("`switch_off` needs no `prepare`, which leaves the output off"):
            driver.switch_off()
            driver.prepare()
            low, high = driver.span_v
            _require(low < high and driver.holding_v is None, (low, high, driver.holding_v))
            gives(0)
        with self.rule("it holds each voltage of its span, and says so in `holding_v`"):
            for volts in (low, high, (low + high) / 2):
                driver.hold(volts)
                driver.confirm()
                _require(driver.holding_v == round(volts, 4), driver.holding_v)
                gives(volts)
        self.survives_faults("hold", lambda: driver.hold(low))
        with self.rule("`load` stores several waveforms, and `play` repeats the one chosen"):
            limits = driver.waveform_limits()
            ramp = np.linspace(low, high, max(limits.least_points, limits.block_points))
            waveforms, rate_hz = [ramp, (ramp[::-1] + low) / 2], min(_RATE_HZ, limits.most_rate_hz)
            driver.load(waveforms[1:], rate_hz)
            driver.load(waveforms, rate_hz)
            for index in (1, 0):
                driver.play(index)
                driver.confirm()
                _require(driver.holding_v is None, driver.holding_v)
                gives(waveforms[index])
        self.survives_faults("confirm", driver.confirm)
        # Nothing gets through, in case the driver does send it.
        cut = mock.patch.object(driver.link, "_write", side_effect=AssertionError("it was sent"))
        with self.rule("a voltage outside its span is refused before anything is sent"), cut:
            for volts in (low - 0.01, high + 0.01, math.nan):
                with _raises(Refused):
                    driver.hold(volts)
                with _raises(Refused):
                    driver.load([np.append(ramp[1:], volts)], rate_hz)
        self.survives_faults("switch_off", driver.switch_off)
        with self.rule("`switch_off` ends the output"):
            _require(driver.holding_v is None, driver.holding_v)
            gives(0)
