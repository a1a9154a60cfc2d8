"""Each layout that labs have gives the values of a clean file."""

import datetime

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from fsoharq.calibration.tables import read_trace
from fsoharq.errors import InputError

VALUES = [0.52, 1.25, 0.031, 2.5, 0.75, 0.0625, 1.5, 0.25]
TEKTRONIX = ["Record Length,8.0e+00", "Sample Interval,4.0e-07", "Trigger Point,4.0e+00", ","]
TEKTRONIX += ["Source,CH1", "Vertical Units,V", "Vertical Scale,1.0e+00", ","]
THORLABS = "PM100D  SN:P001\nWavelength 1550 nm\nAveraging,1\nDelimiter Used: ,\n\n"
THORLABS += "Samples ,Date (MM/dd/yyyy) ,Time of day (hh:mm:ss) ,Power (W)\n"


def rows(form):
    return "".join(form.format(i=i, t=i / 100, v=v) + "\n" for i, v in enumerate(VALUES))


def european(text):
    return text.replace(",", ";").replace(".", ",")


LAYOUTS = {
    "bare": (rows("{v}"), None),
    "bare, decimal comma": (european(rows("{v}")), None),
    "bare, decimal comma, exponent": (european(rows("{v:.3E}")), None),
    "heading with a comma": ("Power, W\n" + european(rows("{v}")), None),
    "unnamed index": (rows("{i},{v}"), None),
    "unnamed time, last": (rows("{v} {t}"), 0.01),
    "pandas": (",0\n" + rows("{i},{v}"), None),
    "pandas, named": (",power\n" + rows("{i},{v}"), None),
    "numpy": ("# fs = 10 kHz\n# time power\n" + rows("{i}  {v:.18e}"), 1e-4),
    "aligned": ("Time (ms)   Received power (W)\n" + rows("  {i:5d}   {v:9.4f}"), 1e-3),
    "ruled": ("| t (s) | P (W) |\n|---|---|\n" + rows("| {t} | {v} |"), 0.01),
    "wrapped headings": ('"Time\n(ms)","Power\n(W)"\n' + rows("{i},{v}"), 1e-3),
    "units row": ("n,time,signal\n-,µs,W\n" + rows("{i},{i},{v}"), 1e-6),
    "units in cells": (rows("{v} W"), None),
    "rate in the preamble": ("Sample rate (kHz),20\npower\n" + rows("{v}"), 5e-5),
    "settings, no heading": ("Rate,10000\nWavelength,1550\n" + rows("{v}"), 1e-4),
    "quantity above": ("2024-03-14 12:00:00\n1550 nm\nP (W)\n" + rows("{v}"), None),
    "temperature beside": ("T (°C),P (W)\n" + rows("2{v},{v}"), None),
    "labels in front": ("name,power\n" + rows("run,{v}") + "Total,6.9\n", None),
    "stamps": ("timestamp,power\n" + rows("2024-03-14T23:59:5{i}Z,{v}"), 1),
    "stamps in words": ("when;power\n" + rows("Mar 14, 2024 1:00:0{i} PM;{v}"), 1),
    "keysight": ("x-axis,1\nsecond,Volt\n" + rows("{t:+E},{v:+E}"), 0.01),
    "rigol": ("X,CH1,\nSecond,Volt,\n" + rows("{t:e},{v:e},"), 0.01),
    "rigol, units in headings": ("X,CH 1 (V)\n" + rows("{t},{v}"), 0.01),
    "rigol, sequence": (
        "X,CH1,Start,Increment,\nSequence,Volt,-3.5e-03,5.0e-06,\n" + rows("{i},{v:e},"),
        5e-6,
    ),
    "tektronix": (
        "".join(f"{s},,  {i * 4e-7:.9f},  {VALUES[i]},\n" for i, s in enumerate(TEKTRONIX)),
        4e-7,
    ),
    "thorlabs": (THORLABS + rows("{i},03/14/2024, 12:00:{t:06.3f},{v:E}"), 0.01),
    "thorlabs, european": (european(THORLABS + rows("{i},03/14/2024,12:00:{t:06.3f},{v:E}")), 0.01),
    "thorlabs, footer": (
        THORLABS.replace("r (W)", "r(W)") + rows("{i},03/14/2024,12:00:0{i},{v}") + "\nMax,2.5\n",
        1,
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout(saved, name):
    text, interval_s = LAYOUTS[name]
    trace = read_trace(saved(text))
    assert trace.values.tolist() == VALUES
    assert trace.interval_s == pytest.approx(interval_s)


@pytest.mark.parametrize("heading", ["P (dBm)", "power_dbm", "POWER [DBM]", "Rx dBm avg", "dBm"])
def test_dbm_becomes_watts(saved, heading):
    trace = read_trace(saved(f'"{heading}"\n0\n-30\n10\n'))
    assert trace.values == pytest.approx([1e-3, 1e-6, 1e-2])
    assert trace.unit == "W"


def test_the_unit_may_stand_in_the_preamble(saved):
    assert read_trace(saved("Unit: dBm\n\n0\n20\n10\n")).values == pytest.approx([1e-3, 0.1, 0.01])


def test_dark_is_in_the_columns_own_unit(saved):
    assert read_trace(saved("P (mW)\n3\n1\n2\n"), dark=0.5).values[0] == pytest.approx(2.5e-3)
    assert read_trace(saved("P (dBm)\n0\n-9\n3\n"), dark=-10).values[0] == pytest.approx(0.9e-3)
    assert read_trace(saved("V\n-3\n-1\n-2\n"), dark=0.5, invert=True).values[0] == 3.5


def test_a_clock_passes_midnight(saved):
    text = "time,power\n23:59:58,1\n23:59:59,3\n00:00:00,2\n00:00:01,1\n"
    trace = read_trace(saved(text))
    assert (trace.interval_s, trace.notes) == (1, ())


def test_a_coarse_clock_gives_the_mean_interval(saved):
    text = "time (ms),power\n" + "".join(f"{i // 10},{i % 7}\n" for i in range(1001))
    assert read_trace(saved(text)).interval_s == pytest.approx(1e-4)


def test_a_gap_is_told_and_does_not_stretch_the_interval(saved):
    trace = read_trace(saved("time (s),power\n0,1\n1,3\n2,2\n60,5\n61,1\n"))
    assert trace.interval_s == 1
    assert "after sample 3" in trace.notes[0]


def test_a_row_vector_is_a_recording(saved):
    assert read_trace(saved(",".join(map(str, VALUES * 5000)))).values.tolist() == VALUES * 5000


@pytest.mark.parametrize("shape", ["vector", "row", "columns", "rows", "named", "float32"])
def test_numpy(tmp_path, shape):
    both = np.array([np.arange(8) / 100, VALUES])
    arrays = {
        "vector": both[1],
        "row": both[1:],
        "columns": both.T,
        "rows": both,
        "named": np.rec.fromarrays(both, names="time,power"),
        "float32": both.astype(">f4"),
    }
    np.save(tmp_path / "a.npy", arrays[shape])
    trace = read_trace(tmp_path / "a.npy")
    assert trace.values == pytest.approx(VALUES)
    assert trace.interval_s == (None if shape in ("vector", "row") else pytest.approx(0.01))


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"x": VALUES, "Fs": 100}, {}),
        ({"samples": VALUES, "dt": 0.01}, {"format": "4"}),
        ({"t": np.arange(8) / 100, "P": VALUES, "note": "run 1"}, {"do_compression": True}),
        ({"log": {"power": VALUES, "sample_rate": 100.0}}, {"oned_as": "column"}),
    ],
)
def test_matlab(tmp_path, variables, options):
    savemat(tmp_path / "a.mat", variables, **options)
    trace = read_trace(tmp_path / "a.mat")
    assert (trace.values.tolist(), trace.interval_s) == (VALUES, pytest.approx(0.01))


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Monday")
    for row in [["Roof link"], [], [None, "Time", "Power (W)"]]:
        sheet.append(row)
    for i, value in enumerate(VALUES):
        sheet.append([None, datetime.datetime(2024, 3, 14, 12, 0, i), value])
    book.save(tmp_path / "a.xlsx")
    trace = read_trace(tmp_path / "a.xlsx")
    assert (trace.values.tolist(), trace.interval_s) == (VALUES, 1)

    book.copy_worksheet(sheet).title = "Tuesday"
    book["Tuesday"]["C4"] = 9
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match='--sheet one of "Monday", "Tuesday"'):
        read_trace(tmp_path / "a.xlsx")
    assert read_trace(tmp_path / "a.xlsx", sheet="tuesday").values[0] == 9
