"""`check --loopback`: a bench's generator cabled to its oscilloscope, and no laser."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Any

from ....drivers.generators.base import refuse_lasers_output
from ....drivers.registry import find_driver, open_instrument
from ....drivers.roles import Connection, Identity
from ....drivers.safety.locks import Claim
from ....drivers.safety.shutdown import switch_off
from ....drivers.safety.stopping import Stop
from ....errors import InputError, InstrumentError, InUse, LaserNotOff
from ...settings import units
from ...settings.bench import Bench, BenchSource, load_bench
from ..findings import Finding, unreachable
from .measurements import Clocks, FrameTrial, Glitches, Loopback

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
