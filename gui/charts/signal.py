"""A coded run's received signal: an eye diagram, a frame, and bit errors against SNR."""

import math
import sqlite3
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ...core.checks import Floats
from ...core.modem import Format, timing
from ...core.modem.frame import data_places, preamble, preamble_places
from ...core.modem.frame import levels as pam_levels
from ...core.modem.receiver import is_filtered
from ...core.output.chart import Chart, DataSeries, KeyEntry, key_of, trace
from ...testbed.records import Decoded

EYE, FRAME, BIT_ERRORS = "Eye", "Captured frame", "Bit errors"
_SWEEPS, _PER_SWEEP, _DOTS = 120, 13, 200
_MOST_SYMBOLS = 1500  # drawn of a frame
_ERRORS = """
SELECT avg(snr_db), total(bit_errors) / total(bits) FROM receptions
WHERE point = ? AND bit_errors IS NOT NULL GROUP BY round(snr_db) ORDER BY 1
"""


class Errors(NamedTuple):
    """A point's rows of SNR in dB and share of bits wrong, on PAM of this `order`."""

    name: str
    order: int
    rows: list[tuple[float, float]]
    simulated: bool = False


def highest_snr(decoded: Decoded) -> tuple[float, int]:
    """The highest SNR in dB among a packet's captures, and which one has it."""
    snrs_db = (-math.inf if each.snr_db is None else each.snr_db for each in decoded.metrics)
    return max((snr_db, at) for at, snr_db in enumerate(snrs_db))


def _separate_lines(name: str, colour: int, x: Floats, y: Floats) -> DataSeries:
    """Each row is a line of its own."""
    x, y = (
        np.pad(each, ((0, 0), (0, 1)), constant_values=np.nan) for each in np.broadcast_arrays(x, y)
    )
    return DataSeries(name, "thin", colour, tuple(x.ravel().tolist()), tuple(y.ravel().tolist()))


def _volts(volts: Floats) -> tuple[Floats, str]:
    return (1e3 * volts, "mV") if np.abs(volts).max() > 1e-3 else (1e6 * volts, "µV")


def _levels_chart(form: Format, symbols: Floats, subject: str) -> Chart:
    """One value a symbol is an eye at its sampling instant alone."""
    places = data_places(form)[:_DOTS]
    values, unit = _volts(symbols[places])
    dots = trace("symbols", "dots", 0, zip(places.tolist(), values.tolist(), strict=True))
    about = "Each dot is a received symbol. The clearer the rows, the cleaner the signal."
    return Chart(f"Levels: {subject}", "Symbol", unit, (dots,), about=about)


def _symbols(form: Format, samples: ArrayLike, interval_s: float) -> tuple[Floats, bool]:
    """Each symbol's mean, and whether a frame was found."""
    if is_filtered(form, samples, interval_s):
        return np.asarray(samples, float), True
    capture = timing.MatchedFilter(form, samples, interval_s)
    lock = timing.find(form, capture)
    edges = (lock or timing.Lock(0.0, 1.0, 0)).edges(form)
    return capture.means(edges) + capture.samples.mean(), lock is not None


def eye_chart(form: Format, decoded: Decoded) -> Chart:
    """The matched filter's output in a packet's round of highest SNR, scaled by its preamble."""
    snr_db, at = highest_snr(decoded)
    subject = f"packet {decoded.number:,}"
    if math.isfinite(snr_db):
        subject += f", at {snr_db:.1f} dB"
    if is_filtered(form, *decoded.captures[at]):
        return _levels_chart(form, decoded.captures[at][0].astype(float), subject)
    capture = timing.MatchedFilter(form, *decoded.captures[at])
    if (lock := timing.find(form, capture)) is None:
        return Chart(EYE, blank="No frame has stood out of the noise.")
    edges = lock.edges(form)
    known = preamble(form, lock.version).ravel()
    gain, offset = np.polyfit(known, capture.means(edges)[preamble_places(form).ravel()], 1)
    shifts = np.linspace(-1.0, 1.0, _PER_SWEEP)
    starts = edges[data_places(form)[::2][:_SWEEPS], None] + lock.period * shifts
    output = capture.means(np.stack([starts, starts + lock.period], axis=-1))[..., 0]
    sweeps = _separate_lines("eye", 0, shifts, (output - offset) / gain)
    return Chart(
        f"{EYE}: {subject}",
        "Time (symbols)",
        "Level",
        (sweeps,),
        about="Symbols laid over each other. The wider the opening, the cleaner the signal.",
    )


def frame_chart(form: Format, decoded: Decoded) -> Chart:
    """Each symbol's mean in a packet's last capture; of a long frame, evenly spaced ones."""
    symbols, found = _symbols(form, *decoded.captures[-1])
    volts, unit = _volts(symbols)
    parts = {"no frame found": np.arange(form.frame_symbols)[None]}
    if found:
        parts = {"data": data_places(form)[None], "preamble": preamble_places(form)}
    step = math.ceil(form.frame_symbols / _MOST_SYMBOLS)
    traces = tuple(
        _separate_lines(name, colour, places[:, ::step].astype(float), volts[places[:, ::step]])
        for colour, (name, places) in enumerate(parts.items())
    )
    title = f"{FRAME}: packet {decoded.number:,}, round {decoded.metrics[-1].round}"
    return Chart(
        title,
        "Symbol",
        unit,
        traces,
        key_of(traces),
        about="The oscilloscope's capture of the newest round.",
    )


def stored_errors(db: sqlite3.Connection, point: int, form: Format, name: str) -> Errors:
    """In steps of 1 dB, less those in which no bit was wrong."""
    return Errors(name, form.order, [row for row in db.execute(_ERRORS, (point,)) if row[1]])


def ideal_errors(order: int, snr_db: Floats) -> Floats:
    """The share of Gray-coded bits that the nearest level gets wrong in Gaussian noise."""
    levels, width = pam_levels(order), order.bit_length() - 1
    gray = [at ^ at >> 1 for at in range(order)]
    wrong = np.array([[(sent ^ got).bit_count() for got in gray] for sent in gray])
    # Each threshold that the noise crosses, outwards from the level sent, changes one bit.
    distance = (levels[1:] + levels[:-1]) / 2 - levels[:, None]
    crossed = ndtr(-np.multiply.outer(10 ** (snr_db / 20), np.abs(distance)))
    return np.asarray(
        (crossed * np.diff(wrong) * np.sign(distance)).sum(axis=(1, 2)) / order / width
    )


def errors_chart(points: Sequence[Errors]) -> Chart:
    points = [each for each in points if each.rows]
    traces = [
        replace(trace(each.name, "dots", at, each.rows), simulated=each.simulated)
        for at, each in enumerate(points)
    ]
    key = key_of(traces)
    for order in sorted({each.order for each in points}):
        snrs_db, shares = np.array(
            [r for each in points if each.order == order for r in each.rows]
        ).T
        x = np.linspace(snrs_db.min() - 1, snrs_db.max() + 1, 40)
        rows = zip(x.tolist(), ideal_errors(order, x).tolist(), strict=True)
        shown = [row for row in rows if row[1] > shares.min() / 5]
        traces.append(trace(f"ideal, {order} levels", "solid", None, shown))
    key = (KeyEntry("ideal", "solid", None), *key) if points else ()
    about = "The bit error rate before decoding, against each round's SNR."
    return Chart(
        BIT_ERRORS,
        "SNR (dB)",
        "Before decoding",
        tuple(traces),
        key,
        log_y=True,
        blank="No wrong bit so far.",
        about=about,
    )
