"""`check`, `calibrate`, `off` and `instruments`."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from ... import calibration, testbed
from ...core.output.files import check_picture, save_picture
from ...errors import InputError
from . import options
from .output import JsonFlag, note, print_json, say, say_result, say_table, warn

_Name = Annotated[str | None, typer.Option(metavar="NAME", help="For an ambiguous L-I table.")]


def check(
    bench: Annotated[Path | None, typer.Option(metavar="FILE", help="The bench file.")] = None,
    wire_log: options.WireLogFile = None,
    json: JsonFlag = False,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write versions, settings and the wire log in one file."),
    ] = None,
    rehearse: Annotated[
        bool, typer.Option("--rehearse", help="Also send every command that any job would.")
    ] = False,
    arm: Annotated[
        bool, typer.Option("--arm", help="Let a rehearsal open the path to a transmitter's light.")
    ] = False,
    loopback: Annotated[
        bool, typer.Option("--loopback", help="With the generator cabled to the oscilloscope.")
    ] = False,
    address: Annotated[
        str | None,
        typer.Option("--address", metavar="ADDRESS", help="One instrument, with no bench file."),
    ] = None,
    key: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="With --address: a key of its table, such as baud."),
    ] = None,
    wavelength: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="With --address: by default 1550 nm.")
    ] = None,
    transcript: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Append the whole exchange, masked for sharing."),
    ] = None,
    replay: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Hold a transcript against the drivers and their twins."),
    ] = None,
) -> None:
    """Go through a bench or one instrument with the light off, and say what to fix."""
    from ..operations import one_instrument
    from ..operations.checks import check as check_bench
    from ..operations.findings import lines_to_paste, reporting, transcribing_check
    from ..operations.loopback import check_loopback

    if sum(each is not None for each in (bench, address, replay)) != 1:
        raise InputError("Give one of --bench FILE, --address ADDRESS and --replay FILE.")
    if address is None and (key or wavelength):
        raise InputError("--key and --wavelength go with --address.")
    if replay and (rehearse or transcript):
        raise InputError(
            "--replay reaches no instrument, so it takes no --rehearse or --transcript."
        )
    if loopback and (rehearse or transcript or not bench):
        raise InputError("--loopback needs --bench FILE, and takes no --rehearse or --transcript.")
    if report and not bench:
        raise InputError("--report is of a bench file. For one instrument, use --transcript.")
    outputs = [each.resolve() for each in (report, wire_log, transcript) if each]
    if len(set(outputs)) < len(outputs):
        raise InputError("--report, --wire-log and --transcript each need a file of their own.")
    wavelength_m = options.amount("--wavelength", wavelength, "m", 200e-9, 20e-6) or 1550e-9
    keys = one_instrument.parse_keys(key or ())
    lines: list[str] = []
    more: dict[str, Any] = {}
    with ExitStack() as files:
        if report and bench:
            lines = files.enter_context(reporting(report, bench))
        loaded = testbed.load_bench(bench) if bench else None
        transcriber = files.enter_context(transcribing_check(transcript)) if transcript else None
        with options.logging_wire(wire_log), options.stoppable() as control:
            if loaded and loopback:
                findings = check_loopback(loaded, stop=control)
            elif loaded:
                if transcriber:
                    one_instrument.describe_bench(transcriber, loaded, rehearse)
                findings = check_bench(
                    loaded, rehearse=rehearse, arm=options.consent(arm), stop=control
                )
            elif replay:
                findings = one_instrument.check_replay(replay)
            else:
                found = one_instrument.check_address(
                    address or "",
                    keys,
                    wavelength_m,
                    partial(_agrees_to_rehearsal, rehearse),
                    transcriber=transcriber,
                    stop=control,
                )
                findings = found.findings
                more = {name: value for name, value in vars(found).items() if name != "findings"}
        for finding in findings:
            level = finding.level if finding.level == "ok" else finding.level.upper()
            lines.append(f"{level:8}{finding.subject}: {finding.detail}")
            if finding.remedy:
                lines.append(f"{'':8}To do: {finding.remedy}")
        if to_paste := more.get("table", "").splitlines() or lines_to_paste(findings):
            lines += ["", *to_paste]
        ok = all(finding.level != "failed" for finding in findings)
        fields = {"ok": ok, "checks": [each.summary() for each in findings], **more}
        say_result(fields, "\n".join(lines), json=json)
    if report:
        note(f"Wrote {report}. It holds the bench's addresses and serial numbers.")
    if transcript:
        note(f"Wrote {transcript}, with serial numbers, addresses and user names masked.")
    raise typer.Exit(0 if ok else 1)


def _agrees_to_rehearsal(asked_for: bool, effects: str) -> bool:
    """--rehearse, or a question. Only a person at a terminal can answer it."""
    note(effects)
    if asked_for:
        return True
    if not options.at_terminal():
        note("Only its identity was asked for. Add --rehearse to try every command.")
        return False
    return options.ask("Rehearse it now?")


def calibrate(
    bench: options.BenchFile,
    arm: options.ArmFlag = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the curves as .png or .pdf.")
    ] = None,
    li_table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take the L-I curve from a table.")
    ] = None,
    current_column: _Name = None,
    power_column: _Name = None,
    current_unit: _Name = None,
    power_unit: _Name = None,
    decimal: _Name = None,
    sheet: _Name = None,
    encoding: _Name = None,
    skip_lines: Annotated[int, typer.Option(min=0, help="At the top of the L-I table.")] = 0,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="Leave out the table's unreadable rows.")
    ] = False,
    wire_log: options.WireLogFile = None,
    json: JsonFlag = False,
) -> None:
    """Measure the detector, the L-I curve and the attenuator."""
    from ..operations.calibrating import calibrate_bench, describe
    from .terminal import Terminal

    reading: dict[str, Any] = {
        "current_column": current_column,
        "power_column": power_column,
        "current_unit": current_unit,
        "power_unit": power_unit,
        "decimal": decimal,
        "sheet": sheet,
        "skip_lines": skip_lines,
        "skip_bad_rows": skip_bad_rows,
        "encoding": encoding,
    }
    if li_table is None and any(reading.values()):
        raise InputError("The options for reading a table need --li-table.")
    loaded = testbed.load_bench(bench)
    table = None if li_table is None else calibration.read_li_table(li_table, **reading)
    for text in table.notes if table else ():
        note(text)
    if plot:
        check_picture(plot, overwrite=True)
    with options.logging_wire(wire_log), options.stoppable() as control, Terminal() as terminal:
        made = calibrate_bench(
            loaded, arm=options.consent(arm), stop=control, li_table=table, listen=terminal
        )
    for text in made.warnings:
        warn(text)
    if plot:
        save_picture(calibration.plot_calibration(made), plot, overwrite=True)
    if json:
        print_json({"calibration": str(loaded.calibration_path)} | made.summary())
    else:
        say("\n".join(f"{name}: {value}" for name, value in describe(made).items()))
        say(f"Wrote {loaded.calibration_path}" + (f" and {plot}" if plot else ""))


def off(
    bench: options.BenchFile, wire_log: options.WireLogFile = None, json: JsonFlag = False
) -> None:
    """Switch the laser off now, and stop any run that is using it."""
    from ..operations.switching_off import has_transmitter
    from ..operations.switching_off import off as switch_off

    with ExitStack() as stack:
        try:
            stack.enter_context(options.logging_wire(wire_log))
        except InputError as error:
            warn(f"{error} Switching off without the log.")
        identity = switch_off(bench, warn=warn)
    if has_transmitter(bench):
        found = {"off": False, "darkest": True, "attenuator": str(identity)}
        text = f"The attenuator is at its darkest, confirmed by {identity}."
    else:
        found = {"off": True, "laser": str(identity)}
        text = f"The laser is off, confirmed by {identity}."
    say_result(found | {"simulated": identity.simulated}, text, json=json)


def instruments(
    network: Annotated[
        bool, typer.Option("--network", help="Also scan the network for instruments.")
    ] = False,
    json: JsonFlag = False,
    udev_rule: Annotated[
        bool, typer.Option("--udev-rule", help="Print the rule that Linux needs for USB.")
    ] = False,
) -> None:
    """List the drivers, and attached VISA and serial devices."""
    from ...drivers.registry import drivers
    from ...drivers.transport import diagnosis

    if udev_rule:
        rule = diagnosis.udev_rule()
        say_result({"udev_rule": rule}, rule.rstrip(), json=json)
        return
    known, found = drivers(), diagnosis.attached(network)
    hints = diagnosis.obstacles(found)
    if json:
        listed = {"drivers": list(map(vars, known)), "attached": list(map(vars, found))}
        print_json(listed | {"hints": hints})
        return
    rows = [(info.name, info.role, info.description) for info in known]
    say_table(("driver", "role", "instruments"), rows, left=3)
    say("")
    if found:
        say_table(("attached", ""), [(each.address, each.description) for each in found], left=2)
    else:
        say(
            "No instrument is attached." + ("" if network else " --network also scans the network.")
        )
    if hints:
        say("\nIf an instrument is missing:")
        say("\n".join(f"- {hint}" for hint in hints))
