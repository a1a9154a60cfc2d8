"""Seeded properties: any spelling gives the same numbers, and any damage is told."""

import random
from contextlib import suppress

import numpy as np
import pytest

from fsoharq.calibration.tables import read_li_table, read_trace
from fsoharq.errors import InputError

PREAMBLE = ["Roof link, run 3", "Wavelength: 1550 nm", "Averaging{}10", "", "Date{}2024-03-14"]
UNITS = {"W": 1, "mW": 1e-3, "µW": 1e-6}


def table(rng, other):
    """A random spelling of a table: its lines, the first data line's index, and the SI values."""
    delimiter = rng.choice([",", ", ", ";", "\t", "   "])
    mark = "." if "," in delimiter else rng.choice(".,")
    form, unit = rng.choice(["{:.4f}", "{:.6e}", "{:+.5E}"]), rng.choice(list(UNITS))
    powers = [float(form.format(rng.expovariate(0.1))) for _ in range(rng.randint(6, 40))]
    names, units = [other[0], "Power"], [other[1], unit]
    header = rng.choice(
        [[names, units], [[f"{n} ({u})" for n, u in zip(names, units, strict=True)]]]
    )
    body = [[str(5 * i), form.format(p).replace(".", mark)] for i, p in enumerate(powers)]
    step, quote, end = rng.choice([1, -1]), rng.choice(["", "", '"']), rng.choice(["", delimiter])
    lines = [delimiter.join(quote + c + quote for c in row[::step]) + end for row in header + body]
    above = [line.format(delimiter) for line in rng.choices(PREAMBLE, k=rng.randint(0, 12))]
    return above + lines, len(above + header), [p * UNITS[unit] for p in powers]


def write(rng, saved, lines):
    ending = rng.choice(["\n", "\r\n", "\r"])
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252", "cp850"])
    return saved(ending.join(lines) + rng.choice(["", ending]), encoding)


@pytest.mark.parametrize("seed", range(4))
def test_any_spelling_gives_the_same_numbers(saved, seed):
    rng = random.Random(seed)
    for _ in range(30):
        timed = rng.random() < 0.5
        lines, start, watts = table(rng, ("Time", "ms") if timed else ("Current", "mA"))
        lines.insert(rng.randint(start, len(lines)), rng.choice(["", "  "]))
        path = write(rng, saved, lines + rng.choice([[], ["", "End of data"]]))
        if timed:
            trace = read_trace(path)
            assert trace.values == pytest.approx(watts, rel=1e-12), lines
            assert trace.interval_s == pytest.approx(0.005), lines
        else:
            curve = read_li_table(path)
            assert curve.power_w == pytest.approx(watts, rel=1e-12), lines
            assert curve.current_a == pytest.approx([0.005 * i for i in range(len(watts))]), lines


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_row_is_named_by_its_line(saved, seed):
    rng = random.Random(seed)
    for _ in range(30):
        lines, start, watts = table(rng, ("Time", "ms"))
        assert read_trace(write(rng, saved, lines)).values.size == len(watts), lines
        at = rng.choice([start, len(lines) - 1, rng.randrange(start, len(lines))])
        place = rng.choice([i for i, letter in enumerate(lines[at]) if letter.isdigit()])
        lines[at] = lines[at][:place] + rng.choice("xO?") + lines[at][place + 1 :]
        try:
            told = " ".join(read_trace(write(rng, saved, lines)).notes)
        except InputError as error:
            told = str(error)
        assert f"line {at + 1}" in told, lines


@pytest.mark.parametrize("seed", range(2))
def test_noise_is_read_as_finite_numbers_or_refused(saved, seed):
    rng = random.Random(seed)
    pieces = [*'0123456789.,;\t "e-#:\n\n\n', "1.5", "2,5\n", "nan", "mW", "time", "power", "1e999"]
    traces = curves = 0
    for _ in range(400):
        noise = "".join(rng.choices(pieces, k=rng.randint(1, 50)))
        path = saved(rng.choice(["", "10,1.5\n20,4.5\n30,2.5\n"]) + noise)
        with suppress(InputError):
            values = read_trace(path, skip_bad_rows=rng.random() < 0.5).values
            assert values.size
            assert abs(values).max() < float("inf")
            traces += 1
        with suppress(InputError):
            curve = read_li_table(path, current_unit="mA", power_unit="mW", skip_bad_rows=True)
            assert np.isfinite([curve.current_a, curve.power_w]).all()
            curves += 1
    assert min(traces, curves) > 40, "a reader that refuses everything proves nothing"
