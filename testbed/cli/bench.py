"""`check`, `calibrate`, `off` and `instruments`."""

from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from ...errors import InputError
from . import options
from .output import JsonFlag, note, print_json, say, say_table, warn

_Name = Annotated[str | None, typer.Option(metavar="NAME", help="For an ambiguous L-I table.")]


def check(
    bench: options.BenchFile,
    wire_log: options.WireLogFile = None,
    json: JsonFlag = False,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write versions, settings and the wire log in one file."),
    ] = None,
    rehearse: Annotated[
        bool, typer.Option("--rehearse", help="Also send every command that any job would.")
    ] = False,
) -> None:
    """Go through a bench with the light off, and say what to fix."""
    from ..operations.bug_report import reporting
    from ..operations.checks import check as check_bench
    from ..operations.findings import lines_to_paste

    if report and wire_log and report.resolve() == wire_log.resolve():
        raise InputError("--report holds the wire log too, so it needs a file of its own.")
    unreported: list[str] = []
    with reporting(report, bench) if report else nullcontext(unreported) as lines:
        with options.logging_wire(wire_log), options.stoppable() as control:
            findings = check_bench(bench, rehearse=rehearse, stop=control)
        for finding in findings:
            level = finding.level if finding.level == "ok" else finding.level.upper()
            lines.append(f"{level:8}{finding.subject}: {finding.detail}")
            if finding.remedy:
                lines.append(f"{'':8}To do: {finding.remedy}")
        if keys := lines_to_paste(findings):
            lines += ["", *keys]
        ok = all(finding.level != "failed" for finding in findings)
        if json:
            print_json({"ok": ok, "checks": [each.summary() for each in findings]})
        else:
            say("\n".join(lines))
    if report:
        note(f"Wrote {report}. It holds the bench's addresses and serial numbers.")
    raise typer.Exit(0 if ok else 1)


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
    from ...calibration import plot_calibration
    from ...calibration.tables import read_li_table
    from ...core.output.files import check_picture, save_picture
    from ..operations.calibrating import calibrate_bench, describe
    from ..settings.bench import load_bench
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
    loaded = load_bench(bench)
    table = None if li_table is None else read_li_table(li_table, **reading)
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
        save_picture(plot_calibration(made), plot, overwrite=True)
    if json:
        print_json({"calibration": str(loaded.calibration_path)} | made.summary())
    else:
        say("\n".join(f"{name}: {value}" for name, value in describe(made).items()))
        say(f"Wrote {loaded.calibration_path}" + (f" and {plot}" if plot else ""))


def off(
    bench: options.BenchFile, wire_log: options.WireLogFile = None, json: JsonFlag = False
) -> None:
    """Switch the laser off now, and stop any run that is using it."""
    from ..operations.switching_off import off as switch_off

    with ExitStack() as stack:
        try:
            stack.enter_context(options.logging_wire(wire_log))
        except InputError as error:
            warn(f"{error} Switching off without the log.")
        identity = switch_off(bench, warn=warn)
    if json:
        print_json({"off": True, "laser": str(identity), "simulated": identity.simulated})
    else:
        say(f"The laser is off, confirmed by {identity}.")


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
    from ...drivers.transport.diagnosis import attached

    if udev_rule:
        rule = diagnosis.udev_rule()
        if json:
            print_json({"udev_rule": rule})
        else:
            say(rule.rstrip())
        return
    known, found = drivers(), attached(network)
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
