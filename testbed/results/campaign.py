"""A playback campaign's results: a row for each point, from which every output selects."""

import math
import sqlite3
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.checks import Floats
from ...core.outage.bursts import burst_loss_interval, relock_time_s
from ...core.output.chart import Chart, DataSeries, KeyEntry, trace
from ...errors import InputError, whole
from ..planning.campaign import (
    CampaignPlan,
    FadeWindow,
    PlaybackPlan,
    PlayedChannel,
    Stretch,
    unpack,
)
from ..planning.points import condition_text, condition_title
from ..settings import units
from ..settings.experiment_tables import PlaybackTable
from ..settings.toml import parse_toml
from ..storage import schema
from ..storage.runfile import reading
from .columns import ResultColumn
from .series import AXIS_TITLES
from .settings import locate_traces
from .stored import Leg, StoredRun, mark_of, origin_of
from .words import TextTable

if TYPE_CHECKING:
    from pandas import DataFrame

MEAN_TOLERANCE_DB = 0.2  # between the stated received power and the true mean
_FAR_FEWER = 0.7
USUAL_RELOCK_S = 0.05  # that the interval allows for, where nothing tells the modem's own


@dataclass(frozen=True)
class Count:
    """What was played and counted at a point, as the run file keeps it.

    The fades began at `fades_start_s` and the count at `start_s`, both in Unix time.
    """

    fades_start_s: float
    start_s: float
    seconds: float
    played: Stretch
    faults: int = 0
    gain_db: float | None = None
    rms_error_db: float | None = None
    sent: int | None = None
    lost: int | None = None
    low: float | None = None
    high: float | None = None
    relock_s: float | None = None
    relock_allowed_s: float | None = None


def count_of(
    point: PlaybackPlan,
    channel: PlayedChannel,
    fades: Floats,
    times_s: tuple[float, float, float],
    frames: tuple[int, int] | None,
    stated_relock_s: float | None,
) -> Count:
    """`times_s` are the first three fields of a `Count`, and `frames` those sent and lost."""
    fades_start_s, start_s, seconds = times_s
    window = FadeWindow(fades, channel.interval_s, start_s - fades_start_s, seconds)
    played = window.played(point.unit_w, point.floor_w, point.top_w, point.sensitivity_w)
    count = Count(fades_start_s, start_s, seconds, played)
    if frames is None:
        return count
    sent, lost = frames
    relock_s = None
    # Far fewer losses than theory's show a better sensitivity than stated, and no time to lock.
    if point.sensitivity_w and lost / sent >= _FAR_FEWER * (played.below_sensitivity or 0.0):
        faint = point.powers_w(fades) < point.sensitivity_w
        beyond = lost / sent - (played.below_sensitivity or 0.0)
        relock_s = relock_time_s(faint, channel.interval_s, float(faint.mean()) + beyond)
    known_s = [each for each in (relock_s, stated_relock_s) if each is not None]
    allowed_s = max(known_s, default=USUAL_RELOCK_S)
    # A period that is played again holds no new fades.
    independent = min(seconds, channel.period_s) / (channel.independent_s + allowed_s)
    low, high = burst_loss_interval(sent, lost, independent)
    count = replace(count, sent=sent, lost=lost, low=low, high=high, relock_allowed_s=allowed_s)
    return replace(count, relock_s=None if lost == sent else relock_s)


@dataclass(frozen=True)
class CampaignPoint:
    """One point of a campaign. `point[name]` is a column's value, and None where it has none.

    Attributes
    ----------
    plan, channel
        Its powers, and its fades.
    count
        What was played and counted; None until it has been.
    """

    plan: PlaybackPlan
    channel: PlayedChannel
    count: Count | None = None

    def __getitem__(self, name: str) -> Any:
        return PLAYBACK_COLUMNS[name].value(self)

    @property
    def played(self) -> Stretch:
        """The stretch of fades that was counted, or else the one that will be."""
        return self.count.played if self.count else self.plan.expected

    @property
    def label(self) -> str:
        """Its power, and any of the channel's settings that the campaign sweeps."""
        received = units.show_dbm(self.plan.received_w)
        return ", ".join([*_swept_texts(self.channel), received])

    def row(self) -> dict[str, Any]:
        """Every column, and the channel's settings."""
        return {name: self[name] for name in PLAYBACK_COLUMNS} | self.channel.settings


def _dbm(name: str) -> Callable[[Any], float | None]:
    power_w = ResultColumn(name, "W", "", name)
    return lambda point: power_w.value(point) and round(units.dbm(power_w.value(point)), 9)


def _loss(point: Any) -> float | None:
    return float(point["lost"] / point["sent"]) if point["sent"] else None


def _excess(point: Any) -> float | None:
    return None if None in (point["loss"], point["theory"]) else point["loss"] - point["theory"]


def _measured_dbm(point: Any) -> float | None:
    gain_db = point.count and point.count.gain_db
    return None if gain_db is None else point["played_dbm"] + gain_db


def _mean_error_db(point: CampaignPoint) -> float:
    mean_dbm = point["played_dbm"] if point["measured_dbm"] is None else point["measured_dbm"]
    return float(mean_dbm - point["received_dbm"])


_C = ResultColumn
# fmt: off
_DECLARED = (
    _C("received_dbm", "dBm", "The mean power at the modem, as stated", _dbm("plan.received_w")),
    _C("sent", "", "The frames that were sent", "count.sent"),
    _C("lost", "", "Those that were lost", "count.lost"),
    _C("loss", "", "`lost` over `sent`", _loss),
    _C("low", "", "The low end of its 95% interval, which allows for bursts", "count.low"),
    _C("high", "", "The high end; with none lost, an upper limit", "count.high"),
    _C("theory", "", "The share of the played time under the sensitivity",
       "played.below_sensitivity"),
    _C("excess_loss", "", "`loss` less `theory`", _excess),
    _C("relock_s", "s", "The time to lock again after each fade that would explain the excess",
       "count.relock_s"),
    _C("relock_allowed_s", "s", "The one that the interval allows for", "count.relock_allowed_s"),
    _C("sensitivity_dbm", "dBm", "The modem's, as stated", _dbm("plan.sensitivity_w")),
    _C("played_dbm", "dBm", "The mean of the played fades, by the calibration",
       _dbm("played.mean_w")),
    _C("measured_dbm", "dBm", "That mean, by the detector's reading of steady light",
       _measured_dbm),
    _C("rms_error_db", "dB", "Of the light that an oscilloscope recorded", "count.rms_error_db"),
    _C("floor_dbm", "dBm", "The low end of the attenuator's range", _dbm("plan.floor_w")),
    _C("top_dbm", "dBm", "Its high end", _dbm("plan.top_w")),
    _C("time_above_range", "", "The share of time in which it clipped peaks", "played.above_range"),
    _C("time_below_range", "", "The share in which it clipped deep fades", "played.below_range"),
    _C("launch_w", "W", "The source's steady power", "plan.launch_w"),
    _C("start_s", "s", "When the count began, in Unix time", "count.start_s"),
    _C("duration_s", "s", "How long it lasted", "count.seconds"),
    _C("fades_start_s", "s", "When the first period began, in Unix time", "count.fades_start_s"),
    _C("period_s", "s", "The time after which the fades repeat", "channel.period_s"),
    _C("faults", "", "The faults and pauses that broke its fades briefly", "count.faults"),
)
# fmt: on
PLAYBACK_COLUMNS = {column.name: column for column in _DECLARED}


@dataclass(frozen=True, eq=False)
class Campaign(StoredRun):
    """A playback campaign as it stood when opened. The fades stay on disk until asked for.

    Attributes
    ----------
    path, status, reason, calibration, identities, simulator, events, header, legs, missing
        As for a `Run`.
    plan
        What was to be played, and the kind of counter.
    points
        Each point's result.
    """

    legs: tuple[Leg, ...] = field(repr=False)
    missing: str | None
    plan: CampaignPlan = field(repr=False)
    points: tuple[CampaignPoint, ...] = field(repr=False)

    @property
    def software(self) -> list[str]:
        """The version of fsoharq that started it, then any other that resumed it."""
        return self._software(self.legs)

    @property
    def warnings(self) -> list[str]:
        """All that a reader of the results should be warned of, in sentences."""
        found = self.texts("warning") + ([self.missing] if self.missing else [])
        errors_db = [_mean_error_db(point) for point in self.points if point.count]
        if off_db := [each for each in errors_db if abs(each) > MEAN_TOLERANCE_DB]:
            found.append(
                f"At {len(off_db)} of the points, the mean received power was up to "
                f"{max(off_db, key=abs):+.2f} dB from the one stated."
            )
        if broken := [str(at) for at, point in enumerate(self.points) if point["faults"]]:
            found.append(
                f"A fault or a pause broke the fades briefly during the count of {len(broken)} "
                f"of the points, first of point {broken[0]}. The column `faults` says which."
            )
        return found

    def settings(self) -> dict[str, dict[str, Any]]:
        """Give the experiment's tables, with the seed and the playback's defaults filled in.

        Returns
        -------
        dict
            As an experiment file has them, so that `play` repeats the campaign.
        """
        tables: dict[str, Any] = parse_toml(self.header.experiment, "experiment")
        for name, each in PlaybackTable.model_fields.items():
            if each.default is not None:
                default = units.show(each.default, units.unit_of(name), 12)
                tables["playback"].setdefault(each.alias, default)
        locate_traces(self.header, tables.get("channel", {}))
        return tables | {"run": tables.get("run", {}) | {"seed": self.seed}}

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        """For each point: its columns, its channel's settings and the run's, as a flat row."""
        shared = {"name": self.name, "seed": self.seed, "counter": self.plan.counter}
        shared |= {"status": self.status} | origin_of(self, self.software)
        return [{"point": at} | point.row() | shared for at, point in enumerate(self.points)]

    def to_dataframe(self) -> "DataFrame":
        """Give the campaign as a tidy pandas table, with a row for each point.

        Returns
        -------
        pandas.DataFrame
            `received_dbm`, `sent`, `lost`, `loss` with its `low` and `high`, `theory`, and the
            settings. What is unknown is NaN.
        """
        import pandas as pd  # It is slow to load.

        rows = [{k: math.nan if v is None else v for k, v in row.items()} for row in self.rows]
        return pd.DataFrame(rows)

    def fades(self, point: int) -> tuple[Floats, Floats]:
        """Read one period of a point's fades, as the attenuator played them.

        Parameters
        ----------
        point
            Its number, from 0.

        Returns
        -------
        times_s, powers_w : ndarray
            Seconds from the point's `fades_start_s`, and the power at the modem in watts.
        """
        if not whole(0, len(self.points) - 1).accepts(point):
            raise InputError(f"point must be from 0 to {len(self.points) - 1}, not {point!r}.")
        plan, channel = self.points[point].plan, self.points[point].channel
        powers_w = plan.powers_w(read_fades(self.path, plan.channel))
        return np.arange(powers_w.size, dtype=np.float64) * channel.interval_s, powers_w

    def summary(self) -> dict[str, Any]:
        """What `fsoharq show --json` prints."""
        return self._summary() | {
            "counter": self.plan.counter,
            "warnings": self.warnings,
            "points": [point.row() for point in self.points],
        }

    def _repr_html_(self) -> str:
        from .notebook import page_of  # pandas and matplotlib are slow to load

        table, chart = campaign_table(self.points), campaign_chart([self])
        return page_of(self._heading, self.warnings, table, campaign_lines(self), chart)


def read_fades(path: Path, channel: int) -> Floats:
    with reading(path) as db:
        return unpack(schema.read_packed_fades(db, channel))


def read_points(db: sqlite3.Connection, plan: CampaignPlan) -> tuple[CampaignPoint, ...]:
    rows = db.execute("SELECT point, result FROM results")
    counts = {point: schema.from_json(Count, text) for point, text in rows}
    complete = db.execute("SELECT * FROM legs WHERE status = 'complete'").fetchone()
    if not plan.points or (complete and len(counts) != len(plan.points)):
        raise ValueError(f"it has the counts of {len(counts)} of its {len(plan.points)} points.")
    return tuple(
        CampaignPoint(each, plan.channels[each.channel], counts.get(at))
        for at, each in enumerate(plan.points)
    )


def _swept_texts(channel: PlayedChannel) -> list[str]:
    return [condition_text(name, channel.settings[name]) for name in channel.swept]


def loss_text(point: CampaignPoint) -> str:
    """With none lost there is only an upper limit."""
    return f"{point['loss']:.3g}" if point["lost"] else f"< {point['high']:.2g}"


def _cell(name: str, form: str) -> Callable[[CampaignPoint], str]:
    return lambda point: "" if point[name] is None else format(point[name], form)


def _relock_cell(point: CampaignPoint) -> str:
    return "" if point["relock_s"] is None else f"{1e3 * point['relock_s']:.1f} ms"


_SELECTION: dict[str, Callable[[CampaignPoint], str]] = {
    "channel": lambda point: ", ".join(_swept_texts(point.channel)),
    "received (dBm)": _cell("received_dbm", ".1f"),
    "measured (dBm)": _cell("measured_dbm", ".2f"),
    "sent": _cell("sent", ","),
    "lost": _cell("lost", ","),
    "loss": lambda point: loss_text(point) if point["sent"] else "",
    "95% interval": lambda p: f"{p['low']:.2g} to {p['high']:.2g}" if p["lost"] else "",
    "theory": _cell("theory", ".3g"),
    "relock": _relock_cell,
    "": lambda point: "" if point.count else "not played",
}


def campaign_table(points: Sequence[CampaignPoint]) -> TextTable:
    cells = {heading: list(map(cell, points)) for heading, cell in _SELECTION.items()}
    return TextTable.of(cells, left=int(any(cells["channel"])))


def campaign_lines(campaign: Campaign) -> list[str]:
    """What a reader needs beside the table."""
    points, lines = campaign.points, []
    if (sensitivity_dbm := points[0]["sensitivity_dbm"]) is not None:
        lines.append(f"Theory is the share of the played time under {sensitivity_dbm:.1f} dBm.")
    if explained := any(point["relock_s"] is not None for point in points):
        lines.append("Relock is the time lost after each such fade that would explain the rest.")
    assumed_s = [p["relock_allowed_s"] for p in points if p["sent"] and p["relock_s"] is None]
    if assumed_s:
        which = "The intervals" if not explained else "Where none is shown, the intervals"
        lines.append(
            f"{which} hold for a modem that locks again within {units.show(min(assumed_s), 's')}; "
            "playback.relock sets that."
        )
    if campaign.plan.counter is None:
        lines.append("No frames were counted. The exported table has each point's start time.")
    return lines


def _axis_of(points: Sequence[CampaignPoint]) -> str:
    """The received power, unless it has one value and a number of the channel's has several."""
    first = points[0].channel
    numbers = [name for name in first.swept if isinstance(first.settings[name], int | float)]
    shared = [name for name in numbers if all(name in p.channel.settings for p in points)]
    one_power = len({point.plan.received_w for point in points}) == 1
    return shared[0] if one_power and shared else "received_dbm"


def _series(campaigns: Sequence[Campaign], axis: str) -> dict[str, list[CampaignPoint]]:
    """The points that differ only along the axis, by a label of what sets them apart."""
    names = [each.name for each in campaigns]
    placed = [(at, point) for at, each in enumerate(campaigns) for point in each.points]
    rows = [point.row() for _, point in placed]
    places = {row[axis] for row in rows}

    def follows_the_axis(name: str) -> bool:
        """As a list does that changes in step with it."""
        pairs = {(row[axis], row.get(name)) for row in rows}
        return name == axis or len(pairs) == len(places) > 1

    apart = {name for _, point in placed for name in point.channel.swept}
    apart = {name for name in apart if axis == "received_dbm" or not follows_the_axis(name)}
    found: dict[str, list[CampaignPoint]] = {}
    for at, point in placed:
        channel = point.channel
        facts = [condition_text(k, channel.settings[k]) for k in channel.swept if k in apart]
        if axis != "received_dbm":
            facts.append(units.show_dbm(point.plan.received_w))
        if len(campaigns) > 1:
            facts.insert(0, names[at] if names.count(names[at]) == 1 else f"{names[at]} ({at + 1})")
        found.setdefault(", ".join(facts) or channel.description, []).append(point)
    return found


def campaign_chart(
    campaigns: Sequence[Campaign], axis: str = "auto", labels: Sequence[str] = ()
) -> Chart:
    """The frame loss with its interval, over the share of time under the sensitivity."""
    points = [point for each in campaigns for point in each.points]
    axis = {"auto": _axis_of(points), "received": "received_dbm"}.get(axis, axis)
    axes = ["received_dbm", *points[0].channel.swept]
    axis = next((name for name in axes if axis in (name, name.rpartition("_")[0])), axis)
    if not all(isinstance(point.row().get(axis), int | float) for point in points):
        raise InputError(f"axis must be one of {', '.join(axes)}, not {axis!r}.")
    series = _series(campaigns, axis)
    if labels and (not isinstance(labels, list | tuple) or len(labels) != len(series)):
        raise InputError(f"Give a list of {len(series)} labels, in place of: {'; '.join(series)}.")
    traces: list[DataSeries] = []
    key: list[KeyEntry] = []
    for colour, (usual, own) in enumerate(series.items()):
        label = str(labels[colour]) if labels else usual
        rows = sorted((point.row() for point in own), key=lambda row: row[axis])
        theory = [(row[axis], row["theory"]) for row in rows if row["theory"]]
        bars = [(row[axis], row["loss"], row["low"], row["high"]) for row in rows if row["lost"]]
        limits = [(row[axis], row["high"]) for row in rows if row["lost"] == 0]
        simulated = any(c.simulated for c in campaigns if any(p is own[0] for p in c.points))
        for each in (
            trace(f"{label}: theory", "solid", colour, theory),
            trace(f"{label}: measured", "measured", colour, bars),
            trace(f"{label}: upper limit", "limit", colour, limits),
        ):
            traces.append(replace(each, simulated=simulated, interpolated=each.style == "solid"))
        key.append(KeyEntry(label, "dots", colour))
    if not any(each.y for each in traces):
        traces = []
    meanings = {"solid": "time under the sensitivity", "limit": "upper limit"}
    styles = dict.fromkeys(each.style for each in traces if each.y and each.style in meanings)
    key += [KeyEntry(meanings[style], style, None) for style in styles]
    x_title = "Mean received power (dBm)"
    if axis != "received_dbm":
        title, unit = condition_title(axis), units.unit_of(axis)
        x_title = AXIS_TITLES.get(axis) or (f"{title.capitalize()} ({unit})" if unit else title)
    return Chart(
        "Frame loss",
        x_title,
        "Frame loss",
        tuple(traces),
        tuple(key),
        log_y=True,
        blank="No frames were counted, and there is no sensitivity to give a theory.",
        about="The share of frames that the modem lost, against the time under its sensitivity.",
        caption="Bars are 95% intervals that allow for bursts of loss.",
        mark=mark_of(campaigns),
    )
