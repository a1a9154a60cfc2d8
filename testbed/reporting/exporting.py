"""A run as CSV, with one row a round and a summary with one row a point; or as its settings."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from os import PathLike
from pathlib import Path

from ...errors import InputError, typed
from ...files import check_output, replacing, write_csv
from ..planning.detection import detection_of
from ..results.point import PointResult, result_json
from ..results.run import Run, RunSource, as_run, reading, round_clipped_sql
from ..results.settings import experiment_text, origin_of, point_settings

_ROUNDS = """
SELECT point, points.snr_db, rate, scheme, method, packet, time_s,
       coalesce(fades.fade, packets.fade), {weight}, {clipped}, round, power_w,
       coalesce(reading, 'nan'), CASE ack WHEN 1 THEN 'ACK' ELSE 'NACK' END, ? {more}
FROM rounds JOIN packets USING (point, packet) JOIN points USING (point)
LEFT JOIN fades USING (point, packet, round) LEFT JOIN scenarios USING (point)
LEFT JOIN receptions USING (point, packet, round)
ORDER BY rounds.point, rounds.packet, round
"""
_WAIT = {"round interval (s)": "round_interval_s"}
_POINT = {
    "snr (dB)": "snr_db",
    "rate (bit/use)": "rate",
    "rounds": "rounds",
    "scheme": "scheme",
    "method": "method",
    "average budget (W)": "average_w",
    "peak (W)": "peak_w",
}


def _summary_row(run: Run, point: int, result: PointResult) -> dict[str, object]:
    fields = result_json(result)
    theory, measured, agreement = fields["theory"], fields["measured"], fields["agreement"] or {}
    power_w = measured["average_power_interval_w"] or (None, None)
    throughput = measured["throughput_interval"] or (None, None)
    row = {"point": point} | {title: fields[key] for title, key in _POINT.items()}
    row |= {
        "packets": measured["packets"],
        "outage": measured["outage"][-1],
        "outage low": measured["low"][-1],
        "outage high": measured["high"][-1],
        "outage low by calibration": measured["calibration_low"][-1],
        "outage high by calibration": measured["calibration_high"][-1],
        "theory outage": theory["expected"][-1],
        "average power (W)": measured["average_power_w"],
        "average power low (W)": power_w[0],
        "average power high (W)": power_w[1],
        "theory average power (W)": theory["average_power_w"],
        "throughput (bit/use)": measured["throughput"],
        "throughput low (bit/use)": throughput[0],
        "throughput high (bit/use)": throughput[1],
        "theory throughput (bit/use)": theory["throughput"],
        "agrees": agreement.get("agrees"),
        "offset (dB)": agreement.get("offset_db"),
        "drift (dB)": run.drift_db(point),
        "clipped high": result.clipped_high,
        "clipped low": result.clipped_low,
        "status": run.status,
        "simulated": run.simulated,
        "notes": "\n".join(run.notes),
    }
    for index, level_w in enumerate(result.plan.powers_w):
        name = f"round {index + 1}"
        row[f"{name} power (W)"] = level_w
        row |= {f"{name} {key}": measured[key][index] for key in ("outage", "low", "high")}
        row[f"{name} theory"] = theory["expected"][index]
    return row


def _later_columns(result: PointResult) -> dict[str, object]:
    """Those that stand last, so that a script which counts columns finds the others in place."""
    plan, loss = result.plan, result.implementation_loss
    row: dict[str, object] = {
        "outage low in total": result.total_low[-1] if result.total_low else None,
        "outage high in total": result.total_high[-1] if result.total_high else None,
    }
    if plan.scenario.round_interval_s is not None:
        row["round interval (s)"] = plan.scenario.round_interval_s
        row["theory delay (s)"] = plan.theory.delay_s
    if detection_of(plan).form:
        row["coded theory outage"] = plan.theory.expected[-1]
        row["implementation loss (dB)"] = loss and loss.db
        row["undetected errors"] = result.decoding and result.decoding.undetected
    return row


def _repeatable(run: Run) -> Iterator[dict[str, object]]:
    """For each point: its ratio to theory, the replay, and all that it takes to repeat it."""
    origin = origin_of(run)
    for result, settings in zip(run.points, point_settings(run), strict=True):
        found, replay = result.agreement, result.plan.theory.replay
        row: dict[str, object] = {
            name.replace("_", " "): found and getattr(found, name)
            for name in ("ratio", "ratio_low", "ratio_high", "allowance")
        }
        for name in ("outage", "low", "high") * bool(replay):
            row[f"replay {name}"] = getattr(replay, name)[-1]
        yield (
            row
            | {
                key: value
                for key, value in (settings | origin).items()
                if key not in (*_POINT.values(), *_WAIT.values())
            }
            | _newest_columns(result)
        )


def _newest_columns(result: PointResult) -> dict[str, object]:
    row: dict[str, object] = {}
    if result.streamed:
        row["clipped rounds"] = result.streamed.clipped_rounds
    if result.plan.theory.coded:
        row["paper's outage"] = result.plan.theory.outage[-1]
        for number, outage in enumerate(result.plan.theory.outage, 1):
            row[f"round {number} paper's outage"] = outage
    return row


def _summary(run: Run) -> Iterator[Sequence[object]]:
    rows = [_summary_row(run, point, result) for point, result in enumerate(run.points)]
    later = list(map(_later_columns, run.points))
    last = list(_repeatable(run))
    titles = list(dict.fromkeys(title for row in rows + later + last for title in row))
    yield titles
    for row, more, rest in zip(rows, later, last, strict=True):
        yield list(map((row | more | rest).get, titles))


def _rounds(run: Run) -> Iterator[Sequence[object]]:
    scenario = run.stages[0].plan.scenario
    more = ({} if scenario.round_interval_s is None else _WAIT) | detection_of(
        run.stages[0].plan
    ).columns
    yield (
        *("point", "snr (dB)", "rate (bit/use)", "scheme", "method", "packet", "unix time (s)"),
        *("fade", "weight", "clipped", "round", "power (W)"),
        *(f"reading ({run.calibration.detector.unit})", "verdict", "simulated", *more),
    )
    query = _ROUNDS.format(
        weight="settled(point, packet)" if run.header.sampling == "adaptive" else "weight",
        clipped=round_clipped_sql(run),
        more="".join(f", {column}" for column in more.values()),
    )
    with reading(run.path) as db:
        weights = lru_cache(1)(partial(run.weights, db))
        db.create_function("settled", 2, lambda point, packet: float(weights(point)[packet]))
        yield from db.execute(query, (str(run.simulated),))


def summary_beside(out: Path) -> Path:
    return out.with_name(f"{out.stem}.summary.csv")


@typed
def export(
    run: RunSource, out: str | PathLike[str], *, overwrite: bool = False
) -> tuple[Path, ...]:
    """Write a run's data as CSV, or its settings as an experiment file.

    Parameters
    ----------
    run
        A `Run`, or a run file's path.
    out
        NAME.csv gets every round, and NAME.summary.csv beside it one row a point. NAME.toml gets
        the settings with every default filled in, which repeat the run.
    overwrite
        Whether files may be replaced.

    Returns
    -------
    tuple of Path
        The files that were written.
    """
    run, out = as_run(run), Path(out)
    check_output(out, overwrite=overwrite)
    if out.suffix.lower() == ".toml":
        with replacing(out, overwrite=overwrite) as draft:
            draft.write_text(experiment_text(run), encoding="utf-8", errors="replace")
        return (out,)
    if out.suffix.lower() not in (".csv", ".txt", ""):
        raise InputError(f"{out}: expected a name that ends in .csv, or .toml for the settings.")
    summary, rows = summary_beside(out), list(_summary(run))
    check_output(summary, overwrite=overwrite)
    write_csv(out, _rounds(run), overwrite=overwrite)
    write_csv(summary, rows, overwrite=overwrite)
    return out, summary


def _joined(
    runs: Sequence[Run], table_of: Callable[[Run], Iterator[Sequence[object]]]
) -> Iterator[Sequence[object]]:
    """One table with the columns of all, in which each row names its run."""
    tables = [table_of(run) for run in runs]
    headings = [next(table) for table in tables]
    titles = list(dict.fromkeys(title for heading in headings for title in heading))
    yield "run", "file", *titles
    for run, heading, table in zip(runs, headings, tables, strict=True):
        for row in table:
            cells = dict(zip(heading, row, strict=True))
            yield run.name, run.path.name, *map(cells.get, titles)


def export_together(runs: Sequence[Run], out: Path) -> tuple[Path, Path]:
    """`export` for several runs, into one pair of files. Existing files are replaced."""
    if out.suffix.lower() != ".csv":
        raise InputError(f"{out}: the export is CSV, so expected a name that ends in .csv.")
    check_output(summary := summary_beside(out), overwrite=True)
    write_csv(out, _joined(runs, _rounds), overwrite=True)
    write_csv(summary, _joined(runs, _summary), overwrite=True)
    return out, summary
