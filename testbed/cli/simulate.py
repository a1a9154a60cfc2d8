"""`sim`."""

import hashlib
import json as encoder
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from ...errors import InputError
from ..settings import units
from . import options
from .output import JsonFlag, note, say

_PHOTON_J = 1.282e-19  # at the simulated laser's 1550 nm


def sim(
    bench: Annotated[Path, typer.Option(metavar="FILE", help="The bench file to write.")],
    laser: Annotated[
        str, typer.Option(metavar="DRIVER", help='"none" gives a transmitter with its own light.')
    ] = "thorlabs-itc4000",
    attenuator: Annotated[
        str | None,
        typer.Option(
            metavar="DRIVER",
            help='keysight-8157x, or for a modem keysight-33500b. "laser" fades by that, and '
            '"none" by the path.',
        ),
    ] = None,
    detector: Annotated[
        str | None,
        typer.Option(
            metavar="DRIVER", help="thorlabs-pm100, or with a generator keysight-infiniivision."
        ),
    ] = None,
    latency: Annotated[str, typer.Option(metavar="TIME", help="Of each query.")] = "0 ms",
    realistic: Annotated[
        bool, typer.Option("--realistic", help="Take time to settle and to switch on.")
    ] = False,
    noise: Annotated[
        str | None, typer.Option(metavar="POWER", help="The detector's, such as 1uW.")
    ] = None,
    coherence_time: Annotated[
        str, typer.Option(metavar="TIME", help="Of a path that fades by itself.")
    ] = "20 ms",
    fault_rate: Annotated[
        float, typer.Option(metavar="SHARE", help="Of exchanges that have a transient fault.")
    ] = 0.0,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Draw the bench's true parameters from this.")
    ] = None,
    json: JsonFlag = False,
    transport: Annotated[
        str, typer.Option(metavar="KIND", help="socket, vxi11 or hislip.")
    ] = "socket",
    generator: Annotated[
        str | None, typer.Option(metavar="DRIVER", help="Drives a modulator, for coded packets.")
    ] = None,
    range_attenuator: Annotated[
        str | None,
        typer.Option(metavar="DRIVER", help="In series with --attenuator keysight-33500b."),
    ] = None,
    hum: Annotated[
        str, typer.Option(metavar="VOLTAGE", help="The amplitude of 50 Hz on an oscilloscope.")
    ] = "0 V",
    inverting: Annotated[
        bool, typer.Option("--inverting", help="The voltage falls as the light rises.")
    ] = False,
    bias_drift: Annotated[
        float, typer.Option(metavar="RATE", help="Of the modulator: half-wave voltages a second.")
    ] = 0.0,
    echo: Annotated[
        float, typer.Option(metavar="SHARE", help="Of the light, which comes again 2 µs late.")
    ] = 0.0,
    shot_noise: Annotated[
        float, typer.Option(metavar="FACTOR", help="Its power, over an ideal photodiode's.")
    ] = 0.0,
    rin: Annotated[
        float | None, typer.Option(metavar="DB_PER_HZ", help="The laser's intensity noise.")
    ] = None,
    two_channels: Annotated[
        bool, typer.Option("--two-channels", help="One 33522B is both generator and attenuator.")
    ] = False,
    modem: Annotated[
        int | None,
        typer.Option(metavar="PORT", help="Add a modem, which relays datagrams to this port."),
    ] = None,
    sensitivity: Annotated[
        str, typer.Option(metavar="POWER", help="Under this, the modem loses datagrams.")
    ] = "-28 dBm",
    relock: Annotated[
        str, typer.Option(metavar="TIME", help="The modem's time to lock again.")
    ] = "0 ms",
    loopback: Annotated[
        bool, typer.Option("--loopback", help="Cable the generator to the oscilloscope.")
    ] = False,
) -> None:
    """Serve a simulated bench on this computer until stopped.

    Writes its bench file and calibration, then prints `ready`.
    """
    from ...calibration import Calibration
    from ...drivers.sim import SimBench, SimConfig
    from ..operations import simulated

    def amount(flag: str, text: str, unit: str) -> float:
        with options.naming(flag):
            return units.parse(text, unit)

    impairments: dict[str, Any] = {
        "hum_v": amount("--hum", hum, "V"),
        "inverting": inverting,
        "bias_drift_per_s": bias_drift,
        "echo": echo,
        "shot_noise_j": shot_noise * _PHOTON_J,
        "rin_db": rin,
    }
    impaired = [each for each in impairments.items() if each[1]]
    if attenuator is None:
        attenuator = "keysight-33500b" if laser == "none" or modem else "keysight-8157x"
    if detector is None:
        detector = "keysight-infiniivision" if generator or impaired else "thorlabs-pm100"
    added = [each for each in (generator, range_attenuator, two_channels, *impaired) if each]
    # The same command gives the same instruments, so that a run on them can be resumed.
    arguments = repr(
        (str(bench.resolve()), laser, attenuator, detector, latency, realistic, noise, seed, *added)
    )
    config = SimConfig(
        laser=None if laser == "none" else laser,
        attenuator=None if attenuator in ("none", "laser") else attenuator,
        still_path=attenuator == "laser",
        detector=detector,
        serial=hashlib.sha256(arguments.encode(errors="replace")).hexdigest()[:8].upper(),
        seed=seed or 0,
        randomise=seed is not None,
        latency_s=amount("--latency", latency, "s"),
        realistic=realistic,
        noise_w=None if noise is None else amount("--noise", noise, "W"),
        coherence_s=amount("--coherence-time", coherence_time, "s"),
        fault_rate=fault_rate,
        transport=transport,
        generator=generator,
        range_attenuator=range_attenuator,
        two_channels=two_channels,
        modem_to=modem,
        sensitivity_w=amount("--sensitivity", sensitivity, "W"),
        relock_s=amount("--relock", relock, "s"),
        **impairments,
    )
    calibration_path = simulated.refuse_real_files(bench)
    kept = None
    with suppress(InputError):
        stored = Calibration.load(calibration_path)
        kept = stored if config.serial in simulated.first_identity(stored).serial else None
    simulator = SimBench(config, recording=False)
    cabled = simulator.generator or simulator.attenuator
    connect = getattr(simulator.detector, "connect_to", None)
    if loopback and not (connect and hasattr(cabled, "deliver")):
        raise InputError("--loopback needs a generator, and an oscilloscope as the --detector.")
    own = simulated.simulated_bench(config, path=bench, calibration=kept, serve=lambda _: simulator)
    with own as (served, calibration):
        if copy := simulated.write_bench(bench, served.text):
            note(f"{bench} had been changed; it is kept as {copy}.")
        if kept is None:
            calibration.save(calibration_path)
        if loopback and connect:
            connect(cabled)
        addresses = {str(role): each.address for role, each in served.connections.items()}
        for role, each in served.connections.items():
            note(f"{role}: {each.driver} at {each.address}")
        if port := simulator.label.modem_port:
            addresses["modem"] = f"127.0.0.1:{port}"
            note(f"modem: at {addresses['modem']}, relaying to 127.0.0.1:{modem}")
        ready = {"status": "ready", "bench": str(bench), "addresses": addresses}
        say(encoder.dumps(ready) if json else "ready")
        while True:
            time.sleep(1)
