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
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ...core.modem import Code, Receiver, Reception, bit_errors, transmit
from ...drivers.generators.base import refuse_lasers_output
from ...drivers.registry import find_driver, open_instrument
from ...drivers.roles import Connection, Detector, Generator, Identity, LongRecorder, Record
from ...drivers.safety.locks import Claim
from ...drivers.safety.shutdown import switch_off
from ...drivers.safety.stopping import Stop
from ...errors import InputError, InstrumentError, InUse, LaserNotOff, Refused
from ..settings import units
from ..settings.bench import Bench, BenchSource, load_bench
from .findings import Finding, unreachable

MOST_V = 5.0  # An input at 50 Ω takes no more.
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


class Oscilloscope(Detector, LongRecorder, Protocol):
    """What a loopback needs of the detector."""


@dataclass(frozen=True)
class Clocks:
    """The sample interval that was asked for, that the scope states, and that was measured."""

    asked_s: float
    stated_s: float
    measured_s: float
    error_ppm: float
    """The standard error of `offset_ppm`."""

    @property
    def offset_ppm(self) -> float:
        """How much faster the generator's clock runs than the scope's."""
        return (self.measured_s / self.stated_s - 1) * 1e6


@dataclass(frozen=True)
class FrameTrial:
    """What became of one frame. `bit_errors` are before decoding, and None if it was not found."""

    symbols: int
    symbol_rate_hz: float
    upload_s: float
    reception: Reception
    intact: bool
    bit_errors: int | None


@dataclass(frozen=True)
class Glitches:
    """Of so many `changes` of level in a record, how far and how long the output left its range."""

    changes: int
    count: int
    depth_v: float
    longest_s: float
    interval_s: float


class Loopback:
    """The measurements, each by itself. The generator's output must be off at first.

    `sign` is -1 for a generator whose span is negative, with a scope that is set to invert.
    """

    def __init__(
        self,
        generator: Generator,
        scope: Oscilloscope,
        sign: int,
        heartbeat: Callable[[], None],
    ) -> None:
        self._generator, self._scope, self._sign = generator, scope, sign
        self._heartbeat = heartbeat
        low_v, high_v = sorted(sign * each for each in generator.span_v)
        # The screen begins just under zero volts.
        self.low_v, self.high_v = max(0.0, low_v), min(high_v, MOST_V)
        if self.high_v - self.low_v < _LEAST_SWING_V:
            raise Refused(
                f"A loopback needs {_LEAST_SWING_V:g} V of swing within {MOST_V:g} V of 0."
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

    def gain(self) -> float:
        """The volts that arrive for each that is set. The other measurements come after this."""
        seen_v = []
        for share in (0.0, 1.0):
            self._generator.hold(float(self._volts(share)))
            time.sleep(_SETTLING_S)
            seen_v.append(self._scope.read())
        self._seen_v = seen_v[0], seen_v[1]
        return (seen_v[1] - seen_v[0]) / (self.high_v - self.low_v)

    def frame(self) -> FrameTrial | None:
        """None if the scope's memory holds no frame."""
        most = self._scope.capture_limits().most_samples
        forms = (Code(bits=bits).format(rate=1) for bits in _PAYLOAD_BITS)
        fitting = (
            each for each in forms if _FRAMES * each.frame_symbols * _SAMPLES_PER_SYMBOL <= most
        )
        if (form := next(fitting, None)) is None:
            return None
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
        intact = got.ack and np.array_equal(np.asarray(got.payload), payload)
        errors = bit_errors(form, payload, got)
        return FrameTrial(form.frame_symbols, form.symbol_rate, upload_s, got, intact, errors)

    def clocks(self) -> Clocks | None:
        """From the rising edges of a square wave. None if they are too few, or uneven."""
        self._play(np.repeat([0.0, 1.0], _POINTS // 2), _POINT_RATE_HZ)
        samples = min(_CLOCK_SAMPLES, self._scope.record_limits().most_samples)
        asked_s = max(_CLOCK_INTERVAL_S, 2 * _FEWEST_EDGES * _POINTS / _POINT_RATE_HZ / samples)
        record = self._record(samples * asked_s, asked_s)
        edges = self._crossings(record.volts, 0.5)[::2]
        if len(edges) < _FEWEST_EDGES:
            return None
        turns = np.arange(len(edges))
        period, start = np.polyfit(turns, edges, 1)
        if np.abs(edges - start - period * turns).max() > period / 8:
            return None
        # An edge is placed to a sample at worst, and that error need not average out.
        error_ppm = 1e6 / (edges[-1] - edges[0])
        measured_s = _POINTS / _POINT_RATE_HZ / period
        return Clocks(asked_s, record.interval_s, float(measured_s), float(error_ppm))

    def _crossings(self, volts: NDArray[np.float32], share: float) -> NDArray[np.intp]:
        """Where the signal passes that share of the swing, with hysteresis against noise."""
        low_v, high_v = self._seen_v
        level = (volts - low_v) / (high_v - low_v) - share
        clear = np.flatnonzero(np.abs(level) > _GLITCH_SHARE)
        return np.asarray(clear[1:][np.diff(level[clear] > 0)])

    def arming_s(self) -> float:
        """The median time to arm, trigger and fetch a trace that itself takes almost none."""
        times_s = []
        for _ in range(_TIMED_TRACES + 1):  # The first also changes the settings.
            began_s = time.perf_counter()
            self._record(_TIMED_SAMPLES * 1e-7, 1e-7)
            times_s.append(time.perf_counter() - began_s)
        return statistics.median(times_s[1:])

    def glitches(self) -> Glitches:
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
        low_v, high_v = self._seen_v
        swing_v = high_v - low_v
        least_v, most_v = (low_v + swing_v * end(_STEP_SHARES) for end in (min, max))
        beyond_v = np.maximum(least_v - record.volts, record.volts - most_v)
        noise_v = 0.0 if math.isnan(record.noise_v) else record.noise_v
        outside = beyond_v > max(_GLITCH_SHARE * swing_v, 6 * noise_v)
        ends = np.flatnonzero(np.diff(outside, prepend=False, append=False)).reshape(-1, 2)
        longest = int(np.diff(ends).max(initial=0))
        return Glitches(
            len(self._crossings(record.volts, 0.75)) * len(_STEP_SHARES) // 2,
            len(ends),
            max(float(beyond_v.max()), 0.0),
            longest * record.interval_s,
            record.interval_s,
        )


_NO_SIGNAL, _GAIN_ERROR = 0.2, 0.1
_MOST_PPM = 500  # Two crystals differ by far less.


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
    """Upload, capture and decode a frame over a cable. A laser that answers is switched off.

    Parameters
    ----------
    bench
        A bench file's path, or what `load_bench` gave.
    stop
        Ends the checks from another thread.

    Returns
    -------
    list of Finding
        On the laser, the cable, the frame, the sample rate, the clocks, arming and glitches.
    """
    bench, stop = load_bench(bench), stop or Stop()
    source, detector = _ends(bench)
    findings: list[Finding] = []
    at = source
    with ExitStack() as held:
        try:
            # No run may use this bench meanwhile.
            users = [each for each in bench.connections.values() if each.role != "generator"]
            for claim, user in {Claim.of_address(each.address): each for each in users}.items():
                held.enter_context(claim.held((at := user).name, 1.0))
            # The generator may still be on its attenuator, which it would open.
            laser = _laser_off(bench.laser.connection)
            findings.append(_laser(laser))
            opened = held.enter_context(closing(open_instrument(at := source)))
            if laser:
                refuse_lasers_output(bench.laser.connection, laser, opened)
            generator = getattr(opened, "generator", opened)
            held.callback(_switch_off, generator)
            generator.prepare()
            sign = 1 if sum(generator.span_v) >= 0 else -1
            at = detector
            if detector.options.get("inverted", False) != (sign < 0):
                at = replace(detector, options={**detector.options, "inverted": sign < 0})
            scope = held.enter_context(closing(open_instrument(at)))
            scope.prepare(1550e-9)  # An oscilloscope has no use for the wavelength.
            cable = f"from the {source.role}'s output to the oscilloscope"
            for finding in _measured(Loopback(generator, scope, sign, stop.check), cable):
                findings.append(finding)
                stop.check()
        except InUse as error:
            findings.append(unreachable(at, error))
        except InstrumentError as error:
            remedy = "Use `check --rehearse`, which finds the cause."
            findings.append(Finding("loopback", "failed", str(error), remedy))
    return findings


def _laser_off(laser: Connection) -> Identity | None:
    with suppress(LaserNotOff):
        return switch_off(laser, 0.0, stop_holder=False)
    return None


def _laser(confirmed_by: Identity | None) -> Finding:
    if confirmed_by:
        return Finding("laser", "ok", f"off, confirmed by {confirmed_by}")
    remedy = "A loopback needs none. If it is connected, switch it off by hand."
    return Finding("laser", "warning", "could not be confirmed off", remedy)


def _switch_off(generator: Any) -> None:
    with suppress(InstrumentError):  # Only the oscilloscope is on its output.
        generator.switch_off()


def _measured(loopback: Loopback, cable: str) -> Iterator[Finding]:
    gain = loopback.gain()
    swing = f"{loopback.low_v:g} to {loopback.high_v:g} V"
    if gain < _NO_SIGNAL:
        remedy = f"Run a cable {cable}, on the channel that the bench file names."
        yield Finding("cable", "failed", f"a step of {swing} does not arrive", remedy)
        return
    detail = f"a step of {swing} arrives {gain:.3f} times as large"
    if abs(gain - 1) > _GAIN_ERROR:
        remedy = "Compare the generator's `load` with the input's impedance: 50 Ω halves a voltage."
        yield Finding("cable", "warning", detail, remedy)
    else:
        yield Finding("cable", "ok", detail)
    yield _frame(loopback.frame())
    yield from _clocks(loopback.clocks())
    arming = units.show(loopback.arming_s(), "s", 2)
    yield Finding("time to arm", "ok", f"{arming} to arm, trigger and fetch a short trace")
    yield _glitches(loopback.glitches())


def _frame(frame: FrameTrial | None) -> Finding:
    if frame is None:
        detail = "not tried: the oscilloscope's memory holds no frame, so it takes no coded run"
        return Finding("frame", "warning", detail)
    sent = (
        f"{frame.symbols:,} symbols at {units.show(frame.symbol_rate_hz, 'Hz')}, "
        f"uploaded in {units.show(frame.upload_s, 's', 2)}"
    )
    if not frame.intact:
        outcome = "did not decode" if frame.reception.found else "were not found in the capture"
        remedy = "See the sample rate below, and check the cable and its termination."
        return Finding("frame", "failed", f"{sent}, {outcome}", remedy)
    quality = f"an SNR of {frame.reception.snr_db:.1f} dB and {frame.bit_errors} raw bit errors"
    return Finding("frame", "ok", f"{sent}, decoded with {quality}")


def _clocks(clocks: Clocks | None) -> Iterator[Finding]:
    if clocks is None:
        detail = "not measured: a square wave arrived with too few edges, or uneven ones"
        yield Finding("sample rate", "failed", detail, "One instrument drops or repeats points.")
        return
    asked, stated, measured = (
        units.show(1 / each, "Hz", 6)
        for each in (clocks.asked_s, clocks.stated_s, clocks.measured_s)
    )
    rates = (
        f"{measured} by the generator's clock; the oscilloscope states {stated}, for {asked} asked"
    )
    offset = (
        f"the generator's runs {clocks.offset_ppm:+.0f} ± {clocks.error_ppm:.0f} ppm "
        "from the oscilloscope's"
    )
    if abs(clocks.offset_ppm) - clocks.error_ppm > _MOST_PPM:
        remedy = "One of them is not at the rate that it states, so times and frames will be wrong."
        yield Finding("sample rate", "failed", rates, remedy)
        yield Finding("clocks", "failed", offset)
    else:
        yield Finding("sample rate", "ok", rates)
        yield Finding("clocks", "ok", offset)


def _glitches(found: Glitches) -> Finding:
    subject, sample = "changes of level", units.show(found.interval_s, "s", 2)
    if found.count:
        detail = (
            f"{found.count} glitches in about {found.changes} changes, up to {found.depth_v:.2g} V "
            f"beyond the levels and {units.show(found.longest_s, 's', 2)} long"
        )
        remedy = "The generator may be changing its range. On an attenuator, each is a flash."
        return Finding(subject, "warning", detail, remedy)
    if not found.changes:
        return Finding(subject, "warning", "not checked: none fell within the record")
    return Finding(
        subject, "ok", f"no glitch in about {found.changes}, with a sample every {sample}"
    )
