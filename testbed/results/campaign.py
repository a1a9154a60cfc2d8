"""A playback campaign's results: a row for each point, from which every output selects."""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import filterfalse
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.checks import Floats
from ...core.outage.bursts import burst_loss_interval, relock_time_s
from ...core.output.chart import Chart, DataSeries, KeyEntry, trace
from ...errors import InputError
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
from .columns import Getter, ResultColumn, value_of
from .curves import Placed, Plotted, marks
from .series import AXIS_TITLES, chosen_labels, numbered
from .settings import locate_traces
from .stored import Leg, StoredRun, mark_of, origin_of, require_point
from .words import Selection, TextTable, interval_text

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
        return value_of(PLAYBACK_COLUMNS[name].getter, self)

    def text(self, name: str, digits: int = 4) -> str:
        """A column's value for people, or "" if it has none."""
        return PLAYBACK_COLUMNS[name].text(self[name], digits)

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


def _dbm(path: str) -> Getter:
    return lambda point: (power_w := value_of(path, point)) and round(units.dbm(power_w), 9)


def _loss(point: CampaignPoint) -> float | None:
    return float(point["lost"] / point["sent"]) if point["sent"] else None


def _excess(point: CampaignPoint) -> float | None:
    return None if None in (point["loss"], point["theory"]) else point["loss"] - point["theory"]


def _measured_dbm(point: CampaignPoint) -> float | None:
    gain_db = point.count.gain_db if point.count else None
    return None if gain_db is None else point["played_dbm"] + gain_db


def _mean_error_db(point: CampaignPoint) -> float:
    mean_dbm = point["played_dbm"] if point["measured_dbm"] is None else point["measured_dbm"]
    return float(mean_dbm - point["received_dbm"])


_C = ResultColumn
# fmt: off
_DECLARED = (
    _C("received_dbm", "dBm", "The mean power at the modem, as stated", _dbm("plan.received_w"),
       form=".1f"),
    _C("sent", "", "The frames that were sent", "count.sent"),
    _C("lost", "", "Those that were lost", "count.lost"),
    _C("loss", "", "`lost` over `sent`", _loss, form=".3g"),
    _C("low", "", "The low end of its 95% interval, allowing for bursts", "count.low", form=".2g"),
    _C("high", "", "The high end; with none lost, an upper limit", "count.high", form=".2g"),
    _C("theory", "", "The share of the played time under the sensitivity",
       "played.below_sensitivity", form=".3g"),
    _C("excess_loss", "", "`loss` less `theory`", _excess),
    _C("relock_s", "s", "The time to lock again after each fade that would explain the excess",
       "count.relock_s"),
    _C("relock_allowed_s", "s", "The one that the interval allows for", "count.relock_allowed_s"),
    _C("sensitivity_dbm", "dBm", "The modem's, as stated", _dbm("plan.sensitivity_w"), form=".1f"),
    _C("played_dbm", "dBm", "The mean of the played fades, by the calibration",
       _dbm("played.mean_w")),
    _C("measured_dbm", "dBm", "That mean, by the detector's reading of steady light",
       _measured_dbm, form=".2f"),
    _C("rms_error_db", "dB", "Of the light that an oscilloscope recorded", "count.rms_error_db"),
    _C("floor_dbm", "dBm", "The attenuator's lowest power", _dbm("plan.floor_w"), form=".1f"),
    _C("top_dbm", "dBm", "Its highest", _dbm("plan.top_w"), form=".1f"),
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
        from .notebook import frame_of  # pandas is slow to load

        return frame_of(self.rows)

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
        require_point(point, len(self.points))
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
    return f"< {point.text('high')}" if point["lost"] == 0 else point.text("loss")


def _relock_cell(point: CampaignPoint) -> str:
    return "" if point["relock_s"] is None else f"{1e3 * point['relock_s']:.1f} ms"


def campaign_table(points: Sequence[CampaignPoint]) -> TextTable:
    selection: Selection = {
        "channel": lambda point: ", ".join(_swept_texts(point.channel)),
        "received (dBm)": "received_dbm",
        "measured (dBm)": "measured_dbm",
        "sent": "sent",
        "lost": "lost",
        "loss": loss_text,
        "95% interval": lambda point: interval_text("low", "high", point) if point["lost"] else "",
        "theory": "theory",
        "relock": _relock_cell,
        "": lambda point: "" if point.count else "not played",
    }
    return TextTable.of(points, selection, left=1)


def theory_lines(campaign: Campaign) -> list[str]:
    """What its theory means, if it has one."""
    level = campaign.points[0].text("sensitivity_dbm")
    return [f"Theory is the share of the played time under {level} dBm."] if level else []


def campaign_lines(campaign: Campaign) -> list[str]:
    """What a reader needs beside the table."""
    points, lines = campaign.points, theory_lines(campaign)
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


_RECEIVED = "received_dbm"
_LOSS = Plotted(
    "loss",
    "Frame loss",
    "Frame loss",
    "The share of frames that the modem lost, against the time under its sensitivity.",
)


def _axis_of(points: Sequence[CampaignPoint], asked: str) -> str:
    """By default the received power, unless it has one value and the channel sweeps a number."""
    axes, rows = [_RECEIVED, *points[0].channel.swept], [point.row() for point in points]

    def numeric(name: str) -> bool:
        return all(isinstance(row.get(name), int | float) for row in rows)

    if asked == "auto":
        one_power = len({row[_RECEIVED] for row in rows}) == 1
        return next(filter(numeric, axes[1:]), _RECEIVED) if one_power else _RECEIVED
    axis = next((name for name in axes if asked in (name, name.rpartition("_")[0])), asked)
    if not numeric(axis):
        raise InputError(f"axis must be one of {', '.join(axes)}, not {axis!r}.")
    return axis


def _series(campaigns: Sequence[Campaign], axis: str) -> dict[tuple[str, bool], Placed]:
    """The points that differ only along the axis, by their label and whether they are simulated."""
    rows = [point.row() for campaign in campaigns for point in campaign.points]
    places = {row[axis] for row in rows}

    @cache
    def follows_the_axis(name: str) -> bool:
        """As a list does that changes in step with it."""
        pairs = {(row[axis], row.get(name)) for row in rows}
        return name == axis or (axis != _RECEIVED and len(pairs) == len(places) > 1)

    found: dict[tuple[str, bool], list[tuple[float, CampaignPoint]]] = {}
    for name, campaign in zip(numbered([each.name for each in campaigns]), campaigns, strict=True):
        for point in campaign.points:
            channel, facts = point.channel, [name] if len(campaigns) > 1 else []
            apart = filterfalse(follows_the_axis, channel.swept)
            facts += [condition_text(key, channel.settings[key]) for key in apart]
            if axis != _RECEIVED:
                facts.append(units.show_dbm(point.plan.received_w))
            label = ", ".join(facts) or channel.description
            found.setdefault((label, campaign.simulated), []).append((point.row()[axis], point))
    return {key: sorted(placed, key=itemgetter(0)) for key, placed in found.items()}


def campaign_chart(
    campaigns: Sequence[Campaign], axis: str = "auto", labels: Sequence[str] = ()
) -> Chart:
    """The frame loss with its interval, over the share of time under the sensitivity."""
    axis = _axis_of([point for each in campaigns for point in each.points], axis)
    series = _series(campaigns, axis)
    labels = chosen_labels([label for label, _ in series], labels)
    traces: list[DataSeries] = []
    for colour, ((_, simulated), placed) in enumerate(series.items()):
        label, theory = labels[colour], [(x, p["theory"]) for x, p in placed if p["theory"]]
        line = replace(trace("theory", "solid", colour, theory), interpolated=True)
        own = [line, *marks(colour, _LOSS, placed)]
        traces += [replace(each, label=label, simulated=simulated) for each in own]
    if not any(each.y for each in traces):
        traces = []
    meanings = {"solid": "time under the sensitivity", "limit": "upper limit"}
    styles = dict.fromkeys(each.style for each in traces if each.y and each.style in meanings)
    key = [KeyEntry(label, "dots", colour) for colour, label in enumerate(labels)]
    key += [KeyEntry(meanings[style], style, None) for style in styles]
    x_title = "Mean received power (dBm)"
    if axis != _RECEIVED:
        title, unit = condition_title(axis), units.unit_of(axis)
        x_title = AXIS_TITLES.get(axis) or (f"{title.capitalize()} ({unit})" if unit else title)
    return Chart(
        _LOSS.title,
        x_title,
        _LOSS.axis_title,
        tuple(traces),
        tuple(key),
        log_y=True,
        blank="No frames were counted, and there is no sensitivity to give a theory.",
        about=_LOSS.about,
        caption="Bars are 95% intervals that allow for bursts of loss.",
        mark=mark_of(campaigns),
    )
