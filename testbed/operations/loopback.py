"""`check --loopback`: the levels, clocks and glitches of a generator cabled to a scope, unlit.

Only the ratio of the two clocks can be measured, so the generator's is taken as the reference.
"""

import itertools
import math
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ...core.modem import Code, Receiver, bit_errors, transmit
from ...drivers.generators.base import refuse_lasers_output
from ...drivers.registry import find_driver, open_instrument
from ...drivers.roles import Connection, Detector, Generator, LongRecorder, Record
from ...drivers.safety.locks import Claim, locked
from ...drivers.safety.shutdown import switch_off
from ...drivers.safety.stopping import Stop
from ...errors import InputError, InstrumentError, InUse, LaserNotOff, Refused
from ..settings import units
from ..settings.bench import Bench, BenchSource, load_bench
from .findings import Finding, unreachable

_MOST_V = 5.0  # An input at 50 Ω takes no more.
_LEAST_SWING_V = 0.04
_SETTLING_S = 0.02
_SAMPLES_PER_SYMBOL, _FRAMES = 10, 2.2
_PAYLOAD_BITS = (1024, 128)
_POINTS, _POINT_RATE_HZ = 16, 1e5  # of the square wave that times the clocks
_CLOCK_SAMPLES, _CLOCK_INTERVAL_S = 100_000, 1e-6
_FEWEST_EDGES = 8
_TIMED_TRACES, _TIMED_SAMPLES = 5, 1000
_STEPS_S, _STEPS_SAMPLES, _DWELL_S = 0.4, 80_000, 0.01
_STEP_SHARES = (0.2, 1.0, 0.5)  # of the swing: far enough apart to cross a generator's ranges
_GLITCH_SHARE = 0.1  # of the swing, beyond the levels that were set
_NO_SIGNAL, _GAIN_ERROR = 0.2, 0.1
_MOST_PPM = 500  # Two crystals differ by far less.
_WRONG_LOAD = "Compare the generator's `load` with the input's impedance: 50 Ω halves a voltage."
_WRONG_RATE = "One of them is not at the rate that it states, so times and frames will be wrong."


class _Oscilloscope(Detector, LongRecorder, Protocol):
    """What a loopback needs of the detector."""


class _Loopback:
    """The measurements. The generator's output must be off at first.

    `sign` is -1 for a generator whose span is negative, with a scope that is set to invert.
    """

    def __init__(
        self, generator: Generator, scope: _Oscilloscope, sign: int, heartbeat: Callable[[], None]
    ) -> None:
        self._generator, self._scope, self._sign = generator, scope, sign
        self._heartbeat = heartbeat
        low_v, high_v = sorted(sign * each for each in generator.span_v)
        # The screen begins just under zero volts.
        self.low_v, self.high_v = max(0.0, low_v), min(high_v, _MOST_V)
        if self.high_v - self.low_v < _LEAST_SWING_V:
            raise Refused(
                f"A loopback needs {_LEAST_SWING_V:g} V of swing within {_MOST_V:g} V of 0."
            )
        self._seen_v = self.low_v, self.high_v

    def _volts(self, shares: NDArray[np.float64] | float) -> NDArray[np.float64]:
        volts = self.low_v + (self.high_v - self.low_v) * np.asarray(shares, float)
        return np.asarray(self._sign * volts.clip(self.low_v, self.high_v))

    def _record(self, duration_s: float, interval_s: float) -> Record:
        return self._scope.capture_on(
            1.2 * self._seen_v[1], duration_s, interval_s, self._heartbeat
        )

    def _play(self, shares: NDArray[np.float64], rate_hz: float) -> None:
        self._generator.load([self._volts(shares)], rate_hz)
        self._generator.play(0)
        time.sleep(_SETTLING_S)

    def findings(self, cable: str) -> Iterator[Finding]:
        """`cable` says where it should run. The levels that arrive over it scale the rest."""
        seen_v = []
        for share in (0.0, 1.0):
            self._generator.hold(float(self._volts(share)))
            time.sleep(_SETTLING_S)
            seen_v.append(self._scope.read())
        self._seen_v = seen_v[0], seen_v[1]
        gain = (seen_v[1] - seen_v[0]) / (self.high_v - self.low_v)
        step = f"a step of {self.low_v:g} to {self.high_v:g} V"
        if gain < _NO_SIGNAL:
            remedy = f"Run a cable {cable}, on the channel that the bench file names."
            yield Finding("cable", "failed", f"{step} does not arrive", remedy)
            return
        detail = f"{step} arrives {gain:.3f} times as large"
        if abs(gain - 1) > _GAIN_ERROR:
            yield Finding("cable", "warning", detail, _WRONG_LOAD)
        else:
            yield Finding("cable", "ok", detail)
        yield self._frame()
        yield from self._clocks()
        yield self._arming()
        yield self._glitches()

    def _frame(self) -> Finding:
        most = self._scope.capture_limits().most_samples
        forms = (Code(bits=bits).format(rate=1) for bits in _PAYLOAD_BITS)
        fitting = (
            each for each in forms if _FRAMES * each.frame_symbols * _SAMPLES_PER_SYMBOL <= most
        )
        if (form := next(fitting, None)) is None:
            why = "the oscilloscope's memory holds no frame, so it takes no coded run"
            return Finding("frame", "warning", f"not tried: {why}")
        payload = np.random.default_rng(0).integers(0, 2, form.payload_bits, np.uint8)
        began_s = time.perf_counter()
        self._play(transmit(form, payload) / 2, form.symbol_rate)
        upload_s = time.perf_counter() - began_s - _SETTLING_S
        symbol_s = 1 / form.symbol_rate
        capture = self._scope.capture(
            _FRAMES * form.frame_symbols * symbol_s, symbol_s / _SAMPLES_PER_SYMBOL
        )
        self._generator.confirm()
        got = Receiver(form).receive(capture.volts, capture.interval_s)
        sent = (
            f"{form.frame_symbols:,} symbols at {units.show(form.symbol_rate, 'Hz')}, "
            f"uploaded in {units.show(upload_s, 's', 2)}"
        )
        if not (got.ack and np.array_equal(np.asarray(got.payload), payload)):
            outcome = "did not decode" if got.found else "were not found in the capture"
            remedy = "See the sample rate below, and check the cable and its termination."
            return Finding("frame", "failed", f"{sent}, {outcome}", remedy)
        errors = bit_errors(form, payload, got)
        quality = f"an SNR of {got.snr_db:.1f} dB and {errors} raw bit errors"
        return Finding("frame", "ok", f"{sent}, decoded with {quality}")

    def _clocks(self) -> list[Finding]:
        """From the rising edges of a square wave."""
        self._play(np.repeat([0.0, 1.0], _POINTS // 2), _POINT_RATE_HZ)
        samples = min(_CLOCK_SAMPLES, self._scope.record_limits().most_samples)
        asked_s = max(_CLOCK_INTERVAL_S, 2 * _FEWEST_EDGES * _POINTS / _POINT_RATE_HZ / samples)
        record = self._record(samples * asked_s, asked_s)
        edges = self._crossings(record.volts, 0.5)[::2]
        if (period := _period(edges)) is None:
            detail = "not measured: a square wave arrived with too few edges, or uneven ones"
            remedy = "One instrument drops or repeats points."
            return [Finding("sample rate", "failed", detail, remedy)]
        measured_s = _POINTS / _POINT_RATE_HZ / period
        offset_ppm = (measured_s / record.interval_s - 1) * 1e6
        # An edge is placed to a sample at worst, and that error need not average out.
        error_ppm = 1e6 / (edges[-1] - edges[0])
        asked, stated, measured = (
            units.show(1 / each, "Hz", 6) for each in (asked_s, record.interval_s, measured_s)
        )
        rates = (
            f"{measured} by the generator's clock; the oscilloscope states {stated}, for {asked} "
            "asked"
        )
        offset = (
            f"the generator's runs {offset_ppm:+.0f} ± {error_ppm:.0f} ppm from the oscilloscope's"
        )
        if abs(offset_ppm) - error_ppm > _MOST_PPM:
            wrong_rate = Finding("sample rate", "failed", rates, _WRONG_RATE)
            return [wrong_rate, Finding("clocks", "failed", offset)]
        return [Finding("sample rate", "ok", rates), Finding("clocks", "ok", offset)]

    def _crossings(self, volts: NDArray[np.float32], share: float) -> NDArray[np.intp]:
        """Where the signal passes that share of the swing, with hysteresis against noise."""
        low_v, high_v = self._seen_v
        level = (volts - low_v) / (high_v - low_v) - share
        clear = np.flatnonzero(np.abs(level) > _GLITCH_SHARE)
        return np.asarray(clear[1:][np.diff(level[clear] > 0)])

    def _arming(self) -> Finding:
        """The median time to arm, trigger and fetch a trace that itself takes almost none."""
        times_s = []
        for _ in range(_TIMED_TRACES + 1):  # The first also changes the settings.
            began_s = time.perf_counter()
            self._record(_TIMED_SAMPLES * 1e-7, 1e-7)
            times_s.append(time.perf_counter() - began_s)
        arming = units.show(statistics.median(times_s[1:]), "s", 2)
        return Finding("time to arm", "ok", f"{arming} to arm, trigger and fetch a short trace")

    def _record_steps(self) -> Record:
        """Record while the steady level changes, as it does between packets."""
        samples = min(_STEPS_SAMPLES, self._scope.record_limits().most_samples)
        self._generator.hold(float(self._volts(_STEP_SHARES[-1])))
        done = threading.Event()

        def change() -> None:
            for share in itertools.cycle(_STEP_SHARES):
                self._generator.hold(float(self._volts(share)))
                if done.wait(_DWELL_S):
                    return

        with ThreadPoolExecutor(1) as pool:
            changing = pool.submit(change)
            try:
                record = self._record(_STEPS_S, _STEPS_S / samples)
            finally:
                done.set()
            changing.result()
        return record

    def _glitches(self) -> Finding:
        record, subject = self._record_steps(), "changes of level"
        low_v, high_v = self._seen_v
        swing_v = high_v - low_v
        least_v, most_v = (low_v + swing_v * end(_STEP_SHARES) for end in (min, max))
        beyond_v = np.maximum(least_v - record.volts, record.volts - most_v)
        noise_v = 0.0 if math.isnan(record.noise_v) else record.noise_v
        outside = beyond_v > max(_GLITCH_SHARE * swing_v, 6 * noise_v)
        ends = np.flatnonzero(np.diff(outside, prepend=False, append=False)).reshape(-1, 2)
        changes = len(self._crossings(record.volts, 0.75)) * len(_STEP_SHARES) // 2
        if len(ends):
            longest = units.show(int(np.diff(ends).max()) * record.interval_s, "s", 2)
            detail = (
                f"{len(ends)} glitches in about {changes} changes, up to {beyond_v.max():.2g} V "
                f"beyond the levels and {longest} long"
            )
            remedy = "The generator may be changing its range. On an attenuator, each is a flash."
            return Finding(subject, "warning", detail, remedy)
        if not changes:
            return Finding(subject, "warning", "not checked: none fell within the record")
        sample = units.show(record.interval_s, "s", 2)
        return Finding(subject, "ok", f"no glitch in about {changes}, with a sample every {sample}")


def _period(edges: NDArray[np.intp]) -> float | None:
    """In samples. None if the edges are too few, or uneven."""
    if len(edges) < _FEWEST_EDGES:
        return None
    turns = np.arange(len(edges))
    period, start = np.polyfit(turns, edges, 1)
    return float(period) if np.abs(edges - start - period * turns).max() <= period / 8 else None


def _ends(bench: Bench) -> tuple[Connection, Connection]:
    """The modulator's generator if there is one, or else the attenuator's; and the scope."""
    connections = bench.connections
    source = connections.get("generator") or connections.get("attenuator")
    if source is None or not hasattr(find_driver(source), "load"):
        raise InputError("--loopback needs a [generator], or an attenuator that one drives.")
    scope = connections.get("detector")
    if scope is None or not hasattr(find_driver(scope), "capture_on"):
        raise InputError("--loopback needs an oscilloscope as the [detector].")
    return source, scope


def check_loopback(bench: BenchSource, *, stop: Stop | None = None) -> list[Finding]:
    """Upload, capture and decode a frame over a cable. A laser that answers is switched off."""
    bench, stop = load_bench(bench), stop or Stop()
    source, detector = _ends(bench)
    with ExitStack() as held:
        # No run may use this bench meanwhile.
        users = [each for each in bench.connections.values() if each.role != "generator"]
        for user in {Claim.of_address(each.address): each for each in users}.values():
            try:
                held.enter_context(locked(user))
            except InUse as error:
                return [unreachable(user, error)]
        # The generator may still be on its attenuator, which it would open.
        try:
            laser = switch_off(bench.laser.connection, 0.0, stop_holder=False)
            findings = [Finding("laser", "ok", f"off, confirmed by {laser}")]
        except LaserNotOff:
            remedy = "A loopback needs none. If it is connected, switch it off by hand."
            findings = [Finding("laser", "warning", "could not be confirmed off", remedy)]
            laser = None
        try:
            opened = held.enter_context(closing(open_instrument(source)))
            if laser:
                refuse_lasers_output(bench.laser.connection, laser, opened)
            generator = getattr(opened, "generator", opened)
            held.callback(_switch_off, generator)
            generator.prepare()
            sign = 1 if sum(generator.span_v) >= 0 else -1
            if detector.options.get("inverted", False) != (sign < 0):
                detector = replace(detector, options={**detector.options, "inverted": sign < 0})
            scope = held.enter_context(closing(open_instrument(detector)))
            scope.prepare(1550e-9)  # An oscilloscope has no use for the wavelength.
            cable = f"from the {source.role}'s output to the oscilloscope"
            for finding in _Loopback(generator, scope, sign, stop.check).findings(cable):
                findings.append(finding)
                stop.check()
        except InstrumentError as error:
            remedy = "Use `check --rehearse`, which finds the cause."
            findings.append(Finding("loopback", "failed", str(error), remedy))
    return findings


def _switch_off(generator: Any) -> None:
    with suppress(InstrumentError):  # Only the oscilloscope is on its output.
        generator.switch_off()
