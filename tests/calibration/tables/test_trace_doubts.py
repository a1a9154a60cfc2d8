"""A doubtful file gets a message that names the option which settles it, and the option works."""

import io

import numpy as np
import pytest

from fsoharq.calibration.tables import files, read_trace, table
from fsoharq.errors import InputError

DOUBTS = [
    ("t,CH1,CH2\n0,1,4\n1,3,6\n2,2,5\n", "--column", {"column": "ch2"}, [4, 6, 5]),
    ("x-axis,1,2\nsecond,Volt,Volt\n0,1,4\n1,3,6\n", "--column", {"column": "2"}, [4, 6]),
    ("Power (W),Power (W)\n1,4\n3,6\n2,5\n", "--column", {"column": "2"}, [4, 6, 5]),
    ("1 4\n3 6\n2 5\n", "--column", {"column": "1"}, [1, 3, 2]),
    ("-30\n-20\n-40\n", "--unit dBm", {"unit": "dBm"}, [1e-6, 1e-5, 1e-7]),
    ("P (dBµV)\n0\n20\n10\n", "dBµV.*--unit dB", {"unit": "dB"}, [1, 100, 10]),
    ("Levels in dBm\n\nP\n0\n20\n10\n", "--unit dBm", {"unit": "dBm"}, [1e-3, 0.1, 0.01]),
    ("P (W)\n1,234\n3,456\n2,345\n", "--decimal", {"decimal": "comma"}, [1.234, 3.456, 2.345]),
    ("3,5\n1,25\n2,5\n", "--decimal", {"decimal": "comma"}, [3.5, 1.25, 2.5]),
    ("t\tP\n0\t0.5\n1\t1,234\n2\t0.2\n", "--decimal", {"decimal": "point"}, [0.5, 1234, 0.2]),
    ("P\n1\nNaN\n3\n2\n", "line 3.*--skip-bad-rows", {"skip_bad_rows": True}, [1, 3, 2]),
    ("1550,2.5\nt,P\n0,1\n1,3\n2,2\n", "--skip-lines 1", {"skip_lines": 1}, [1, 3, 2]),
]


@pytest.mark.parametrize(("text", "message", "options", "values"), DOUBTS)
def test_the_option_settles_it(saved, text, message, options, values):
    with pytest.raises(InputError, match=message):
        read_trace(saved(text))
    assert read_trace(saved(text), **options).values == pytest.approx(values)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("\n \n", {}, "empty"),
        ("time,power\n", {}, "no rows of numbers"),
        ("time (s)\n0\n0.1\n0.2\n", {}, "no column of received power"),
        ("0\n1\n2\n3\n", {}, "no column of received power"),
        ("t,P\n0,1\n1,3\n2,2\n", {"column": "t"}, "not a signal"),
        ("0 1\n1 3\n2 2\n", {"column": "1"}, "not a signal"),
        ("t,P\n0,1\n1,3\n2,2\n", {"column": "Q"}, 'column 2 \\("P"\\)'),
        ("t,x,power\n0,1,n/a\n1,3,n/a\n2,2,n/a\n", {}, "power"),
        ("t,P\n0,1\n1,9.9e37\n2,2\n", {}, "line 3.*out of range"),
        ("t,P\n0,1.5\n1,1,200.5\n2,2.5\n", {}, "line 3 has more numbers"),
        ("t,P\n0,1,5\n1,0,25\n2,2,5\n", {}, "names 2 columns"),
        ("t,P\nabout 0,1\n1,3\n2,2\n", {}, "line 2"),
        ("t,P\n0,1\n1,3\n2,2\n3\n", {}, "line 5"),
        ('t,P\n0,1\n1,"x3\n2,2\n3,1\n', {}, "line 3"),
        ("power (W),\n" + "0,52,\n1,25,\n0,31,\n", {}, "more than one signal"),
        ("P\n1\n1_0\n2\n", {}, "line 3"),
        ("P\n1\n3\n2\n", {"unit": "furlong"}, "--unit"),
        ("P\n1\n4000\n2\n", {"unit": "dBm"}, "too large for dBm"),
        ("P\n1\n3\n2\n", {"sample_rate_hz": 0}, "--sample-rate"),
        ("P\n1\n3\n2\n", {"dark": np.nan}, "--dark"),
        ("P\n1\n3\n2\n", {"decimal": "dot"}, "--decimal"),
    ],
)
def test_refused(saved, text, options, message):
    with pytest.raises(InputError, match=message):
        read_trace(saved(text), **options)


@pytest.mark.parametrize(
    ("text", "count", "note"),
    [
        ("P\n1\n3\n2\nEnd of log\n", 3, "line 5"),
        ("about 2\n1\n3\n2\n", 3, "line 1"),
        ("P\n1\n# paused\n3\n2\n", 3, "line 3"),
        ("P\n" + "1.5e-06\n2.5e-06\n" * 20 + "1.2", 40, "cut short"),
    ],
)
def test_a_line_that_is_left_out_is_told(saved, text, count, note):
    trace = read_trace(saved(text))
    assert trace.values.size == count
    assert note in " ".join(trace.notes)


def test_a_stray_number_is_told(saved):
    assert "sample 1 is 5e+03 times" in read_trace(saved("10000\n" + "1\n2\n" * 100)).notes[0]


def test_a_bad_row_deep_in_a_long_file_is_found_by_its_line(saved):
    lines = ["time,power", *(f"{i},{i % 7}.5" for i in range(90_000))]
    lines[70_000] = "69999,error"
    lines[40_000] = ""
    with pytest.raises(InputError, match=r"line 70001.*1 of 89,999 rows"):
        read_trace(saved("\r\n".join(lines)))


def test_size_limits(saved, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="limit of 2 rows"):
        read_trace(saved("1\n3\n2\n"))
    monkeypatch.setattr(files, "MAX_BYTES", 5)
    with pytest.raises(InputError, match="limit of 5 bytes"):
        read_trace(saved("1\n3\n2\n"))


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(np.array([{}, {}])), "not a plain"),
        (npy(np.ones(9))[:-5], "damaged"),
        (npy(np.ones(9) * 1j), "complex"),
        (npy(np.ones((3, 3, 3))), "shape"),
        (npy(np.array([1, np.nan, 3, 2])), "row 2"),
        (b"MATLAB 7.3 MAT-file" + bytes(200), "-v7"),
        (b"MATLAB 5.0 MAT-file" + bytes(20), "damaged"),
        (b"PK\x03\x04 no archive", "damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(20), "xlsx"),
    ],
    ids=range(9),
)
def test_bad_binary_files(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_trace(tmp_path / "a")


@pytest.mark.parametrize("cells", [["NaN", "9.9e37"], ["-inf"], ["(1.4)", "(0.2)"]])
def test_leaving_rows_out_is_not_advised_where_they_go_with_the_reading(saved, cells):
    path = saved("\n".join(["P (dBm)", "1", *cells, "3", "2"]))
    with pytest.raises(InputError, match="would bias") as refusal:
        read_trace(path)
    assert "--skip-bad-rows" not in str(refusal.value)
    assert "biased" in read_trace(path, skip_bad_rows=True).notes[0]


@pytest.mark.parametrize(
    ("heading", "step", "interval_s"),
    [
        ("timestamp", 1 / 86400, 1),
        ("time", 0.25 / 86400, 0.25),
        ("Date", 0.137 / 86400, 0.137),
        ("time", 0.01, 0.01),  # seconds since midnight
        ("time", 1 / 3000, 1 / 3000),
    ],
)
def test_a_spreadsheets_serial_dates_are_days(saved, heading, step, interval_s):
    rows = "".join(f"{45720.4577 + step * n:.10f},{1 + n % 3}\n" for n in range(40))
    trace = read_trace(saved(f"{heading},P (W)\n{rows}"))
    assert trace.interval_s == pytest.approx(interval_s, rel=1e-4)
    assert ("in days" in trace.notes[0]) == (step != interval_s)


def test_a_table_of_numbers_in_an_unknown_form_shows_one(saved):
    with pytest.raises(InputError, match=r"no rows of numbers.*\(19.4\)"):
        read_trace(saved("time,P (dBm)\n10:59:10,(19.4)\n10:59:11,(18.5)\n"))


@pytest.mark.parametrize("by_chance", [True, False])
def test_skipping_rows_is_not_advised_where_the_fades_are_what_is_missing(saved, by_chance):
    power = 2 + np.sin(np.arange(600) / 5)
    lost = np.arange(600) % 23 == 7 if by_chance else power < 1.1
    cells = np.where(lost, "NaN", power.round(3).astype(str))
    with pytest.raises(InputError) as refusal:
        read_trace(saved("P (W)\n" + "\n".join(cells)))
    assert ("--skip-bad-rows" in str(refusal.value)) == by_chance


@pytest.mark.parametrize("mark", ["OL", "+OVER"])
def test_a_meters_marks_for_over_range_are_saturated_readings(saved, mark):
    assert read_trace(saved(f"P (W)\n1\n3\n{mark}\n2\n")).values.tolist() == [1, 3, 3, 2]
