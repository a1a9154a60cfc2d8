"""A playback campaign as tables, as a recording of its fades, and as a paragraph on its method."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

import tomlkit

from ...core.output.files import write_csv
from ...errors import InputError
from ..results.campaign import PLAYBACK_COLUMNS, Campaign
from ..settings import units

_SUMMARY = ("received_dbm", "sent", "lost", "loss", "low", "high", "theory", "relock_s")
_ROWS_AT_ONCE = 100_000


def campaign_rows(campaign: Campaign) -> Iterator[Sequence[object]]:
    """A heading, and every column and setting of each point."""
    rows = [row | {"notes": "\n".join(campaign.notes)} for row in campaign.rows]
    return _selected(rows, list(dict.fromkeys(name for row in rows for name in row)))


def campaign_summary(campaign: Campaign) -> Iterator[Sequence[object]]:
    swept = dict.fromkeys(name for channel in campaign.plan.channels for name in channel.swept)
    return _selected(campaign.rows, ["point", *swept, *_SUMMARY, "status", "simulated"])


def _selected(rows: list[dict[str, object]], names: list[str]) -> Iterator[Sequence[object]]:
    yield [PLAYBACK_COLUMNS[name].title if name in PLAYBACK_COLUMNS else name for name in names]
    for row in rows:
        yield [row.get(name) for name in names]


def campaign_experiment(campaign: Campaign) -> str:
    """An experiment file that repeats the campaign."""
    line = f"The settings of {campaign.path.name}, made with fsoharq {campaign.header.software}."
    return f"# {' '.join(line.split())}\n\n{tomlkit.dumps(campaign.settings())}"


def write_fades(campaign: Campaign, point: int, out: Path, *, overwrite: bool) -> None:
    """One period of a point's fades, with its start time, as a table that `fit` reads."""
    times_s, powers_w = campaign.fades(point)
    played = campaign.points[point]
    if played.count is None:
        raise InputError(f"Point {point} has not been played, so its fades have no start time.")
    start_s = played.count.fades_start_s
    started = datetime.fromtimestamp(start_s, UTC).isoformat(timespec="milliseconds")
    bench = " on a SIMULATED bench" if campaign.simulated else ""
    comments = (
        f"The fades that fsoharq played{bench} at point {point}: power by the calibration",
        f"Start {started} (Unix time {start_s:.3f} s); they repeat every {played['period_s']:g} s",
        f"Frames were counted for {played['duration_s']:.3f} s from {played['start_s']:.3f} s",
    )

    def rows() -> Iterator[Sequence[object]]:
        yield from ([f"# {comment}"] for comment in comments)
        yield "time (s)", "power (W)"
        for at in range(0, times_s.size, _ROWS_AT_ONCE):
            some = slice(at, at + _ROWS_AT_ONCE)
            yield from zip(times_s[some].round(12).tolist(), powers_w[some].tolist(), strict=True)

    write_csv(out, rows(), overwrite=overwrite)


def campaign_methods(campaign: Campaign) -> str:
    """For an author to adapt."""
    plan, first = campaign.plan, campaign.points[0]
    powers_dbm = sorted({point["received_dbm"] for point in campaign.points})
    powers = f"{powers_dbm[0]:.1f}" + (f" to {powers_dbm[-1]:.1f}" if powers_dbm[1:] else "")
    channels = list(dict.fromkeys(channel.description for channel in plan.channels))
    source = f"this channel: {channels[0]}"
    if len(channels) > 1:
        source = f"{len(channels)} channels, from ({channels[0]}) to ({channels[-1]})"
    where = "a SIMULATED bench" if campaign.simulated else "an optical bench"
    sentences = [
        f"On {where}, a variable optical attenuator with a range of "
        f"{first['top_dbm'] - first['floor_dbm']:.1f} dB played fades in real time from {source}.",
        f"The fades were scaled so that their mean at the modem, after any clipping to that range, "
        f"was {powers} dBm, and each point lasted {units.show(first.plan.duration_s, 's')}.",
    ]
    if plan.counter:
        counter = "UDP datagrams were counted with iperf3"
        if not plan.iperf3:
            counter = f"Frames were counted with {plan.counter}"
        sentences.append(
            f"{counter}. The 95% intervals are Clopper-Pearson intervals on an effective number of "
            "frames, which allows for the fades' correlation and the modem's time to lock again."
        )
    if first["sensitivity_dbm"] is not None:
        sentences.append(
            f"Theory is the share of the played time under {first['sensitivity_dbm']:.1f} dBm."
        )
    if campaign.status != "complete":
        sentences.append("The campaign was not finished.")
    software = f"The software was fsoharq {' and '.join(campaign.software)}"
    return " ".join([*sentences, f"{software}, with seed {campaign.seed}."])
