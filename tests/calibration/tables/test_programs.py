"""The exports of LabVIEW, StarLab and Tektronix's MSO scopes, and a lab's own logs."""

import itertools
import re

import pytest

from fsoharq.calibration.tables import read_li_table, read_trace
from fsoharq.errors import InputError

A, B = [0.9449, 0.8398, 1.7753, 0.9685], [1.1987, 1.198, 1.1888, 1.1998]


def lvm(x_columns="No", segments=1, repeat=True, steps=("1.000000E-4", "2.000000E-4")):
    """Two channels, with | for the separator."""
    gap = "||" if x_columns == "Multi" else "|"
    header = (
        f"|\nChannels|2||\nSamples|4{gap}4|\nDate|2026/03/02{gap}2026/03/02|\n"
        "***Start_Special***\nPacket_Notes\n12|7\n***End_Special***\n"
        f"Y_Unit_Label|Volts{gap}mW|\nX_Dimension|Time{gap}Time|\nX0|0.0E+0{gap}0.0E+0|\n"
        f"Delta_X|{gap.join(steps)}|\n***End_of_Header***|||\n"
        f"X_Value|Dev1/ai0|{'X_Value|' * (x_columns == 'Multi')}Untitled 1|Comment\n"
    )
    text = "LabVIEW Measurement|\nWriter_Version|2\nDate|2026/03/02\n***End_of_Header***|\n"
    for segment in range(segments):
        text += header * (repeat or not segment)
        for n, (a, b) in enumerate(zip(A, B, strict=True), 4 * segment):
            own = f"{n * 2e-4:.6f}|" * (x_columns == "Multi")
            text += f"{n * 1e-4:.6f}" * (x_columns != "No") + f"|{a:.6f}|{own}{b:.6f}"
            text += "|gust 3\n" if n == 1 else "\n"
    return text


@pytest.mark.parametrize(("separator", "mark"), [("\t", "."), ("\t", ","), (",", ".")])
@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize(("segments", "repeat"), [(1, True), (3, True), (3, False)])
def test_labview(saved, separator, mark, x_columns, segments, repeat):
    path = saved(lvm(x_columns, segments, repeat).replace(".", mark).replace("|", separator))
    first, second = (read_trace(path, column=name) for name in ("Dev1/ai0", "Untitled 1"))
    assert (first.values.tolist(), first.unit) == (A * segments, "V")
    assert (second.values * 1e3, second.unit) == (pytest.approx(B * segments), "W")
    own_step_s = 1e-4 if x_columns == "One" else 2e-4
    assert (first.interval_s, second.interval_s) == pytest.approx((1e-4, own_step_s))
    assert ["3 segments" in note for note in first.notes] == [True] * (segments > 1 and repeat)


def test_labviews_doubts_are_told(saved):
    def read(text):
        return read_trace(saved(text.replace("|", "\t")), column="Dev1/ai0")

    assert "Delta_X is 1 s" in read(lvm(steps=("1.000000", "1.000000"))).notes[0]
    with pytest.raises(InputError, match=r"line 34 .*Delta_X"):
        read(lvm() + lvm(steps=("0.5", "0.5")).partition("***|\n")[2])
    with pytest.raises(InputError, match='line 21 has "NaN"'):
        read(lvm().replace("1.775300", "NaN"))
    with pytest.raises(InputError, match="no numbers"):
        read(lvm().partition("Comment")[0])


def starlab(ranges, rows):
    text = ";PC Software:StarLab Version 3.72 Build 3\n! ******* Warning ********\n\n"
    for name, top in ranges.items():
        text += f";Channel {name}:Details\n;Units:W\n;Settings:Range:{top}\n\n"
    text += ";Channel A:Statistics\n;Min:28.30uW\n;----------\n\n"
    text += ";First Pulse Arrived : 18/08/2022 at 16:06:45\n  Timestamp   \t"
    text += "".join(f"  Channel {name}  \t" for name in ranges)
    return text + "".join("\n" + "".join(f"{cell:>11} \t" for cell in row) for row in rows) + "\n"


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize(("top", "saturated"), [("3.00mW", 3e-3), ("AUTO", 2e-3), ("300uW", 2e-3)])
def test_starlabs_readings_over_range_are_saturated(saved, mark, top, saturated):
    rows = [("0.000", "Over"), ("0.100", "2.000e-03"), ("0.200", "1.000e-04"), ("0.300", "Over")]
    trace = read_trace(saved(starlab({"A": top}, rows).replace(".", mark)))
    assert trace.values == pytest.approx([saturated, 2e-3, 1e-4, saturated])
    assert (trace.unit, trace.interval_s) == ("W", pytest.approx(0.1))
    (note,) = trace.notes
    assert re.search(r"\b2 reading.*over range.*line 14\b", note)


def test_starlabs_channels_take_turns(saved):
    rows = [("0.00", "1e-3", ""), ("0.01", "", "5e-6"), ("0.10", "Over", ""), ("0.11", "", "Over")]
    path = saved(starlab({"A": "3.00mW", "B": "30.0uW"}, rows))
    for name, values in (("Channel A", [1e-3, 3e-3]), ("Channel B", [5e-6, 3e-5])):
        trace = read_trace(path, column=name)
        assert (trace.values, trace.interval_s) == (pytest.approx(values), pytest.approx(0.1))


def test_over_range_is_saturated_in_any_recording_but_no_point_of_an_li_curve(saved):
    assert read_trace(saved("P (W)\n1\nOVERLOAD\n3\n2\n")).values.tolist() == [1, 3, 3, 2]
    with pytest.raises(InputError, match="over range throughout"):
        read_trace(saved(starlab({"A": "AUTO"}, [("0.0", "Over"), ("0.1", "Over")])))
    with pytest.raises(InputError, match=r"line 4 .*over range"):
        read_li_table(saved("I (mA),P (mW)\n1,1\n2,2\n3,Over\n"))


def tektronix(units, names, rows):
    head = f"Model,MSO2014\n\nSample Interval,0.0001,\nVertical Units,{units}\nLabel,,\n{names}\n"
    return head + "".join(f"{n}e-04,{','.join(map(str, row))}\n" for n, row in enumerate(rows))


def test_a_peak_detect_column_is_no_second_signal(saved):
    text = tektronix("V,", "TIME,CH1,CH1 Peak Detect", zip(A, B, strict=True))
    trace = read_trace(saved(text))
    assert (trace.values.tolist(), trace.unit, trace.notes) == (A, "V", ())
    assert trace.interval_s == pytest.approx(1e-4)


@pytest.mark.parametrize("units", ["V,,A,", "V,,Vertical Units,A"])
def test_each_tektronix_channel_has_its_own_unit(saved, units):
    names = "TIME,CH1,CH1 Peak Detect,CH2,CH2 Peak Detect"
    path = saved(tektronix(units, names, zip(A, A, B, B, strict=True)))
    with pytest.raises(InputError, match=r'signal: column 2 \("CH1"\) and column 4 \("CH2"\)\.'):
        read_trace(path)
    assert [read_trace(path, column=name).unit for name in ("CH1", "CH2")] == ["V", "A"]


@pytest.mark.parametrize("other", ["setting[%]", "bias[V]", "current[mA]", "set power[mW]"])
def test_a_log_gives_its_one_measured_power(saved, other):
    rows = [f"2026-03-02 10:15:0{n}.250\t1550\t{B[n]}\t{A[n]}" for n in range(4)]
    head = f"timestamp\twavelength[nm]\t{other}\tpower[mW]\ttemperature[C]\n"
    trace = read_trace(saved(head + "\n".join(rows)))
    assert (trace.values * 1e3, trace.interval_s) == (pytest.approx(A), 1)
    assert other in trace.notes[0]


def test_the_lasers_own_power_is_not_taken_for_the_received(saved):
    rows = "".join(f"{a},{b}\n" for a, b in zip(A, B, strict=True))
    with pytest.raises(InputError, match="more than one signal"):
        read_trace(saved("Photodiode (V),Laser power (mW)\n" + rows))


@pytest.mark.parametrize(
    ("wait_s", "interval_s", "told"), [(11, 2, "unevenly"), (999, 1, "jumps ahead, by up to")]
)
def test_a_loggers_hiccups_count_in_the_interval_but_its_pauses_do_not(
    saved, wait_s, interval_s, told
):
    times = itertools.accumulate([0, *([1] * 9 + [wait_s]) * 20])
    rows = (f"{time},{A[n % 4]}" for n, time in enumerate(times))
    trace = read_trace(saved("time (s),power (W)\n" + "\n".join(rows)))
    (note,) = trace.notes
    assert (trace.interval_s, told in note) == (interval_s, True)


def test_starlab_with_its_columns_the_other_way_round(saved):
    text = starlab({"A": "3.00mW"}, [("0.0", "1e-3"), ("0.1", "Over"), ("0.2", "2e-3")])
    turned = ["\t".join(line.split("\t")[::-1]) for line in text.split("\n")]
    trace = read_trace(saved("\n".join(turned)))
    assert trace.values == pytest.approx([1e-3, 3e-3, 2e-3])
    assert (trace.unit, trace.interval_s) == ("W", pytest.approx(0.1))


@pytest.mark.parametrize(
    "text",
    [
        tektronix("V,", "TIME,CH1", []),
        "Model,MSO2012\nFirmware Version,1.00\n\nPoint Format,Y,\n",
        "Sample Interval,1e-4,,1e-4\nVertical Scale,0.5,,2\nTIME,CH1,,CH2\n",
        "Record Length,2.5e+03,,,\nSample Interval,4e-07,,,\n",
    ],
)
def test_a_scopes_settings_are_not_samples(saved, text):
    with pytest.raises(InputError, match="no rows of numbers"):
        read_trace(saved(text))


def test_a_damaged_labview_channel_does_not_leave_the_other_to_be_read(saved):
    text = lvm().replace("|1.1", "|x1.1").replace("|", "\t")
    with pytest.raises(InputError, match=r"x1\.198700"):
        read_trace(saved(text))


@pytest.mark.parametrize(
    ("over", "under"), [("∞", "-∞"), ("Infinity", "-Infinity"), ("+∞", "Under")]
)
def test_readings_out_of_range_stay_in_the_recording(saved, over, under):
    rows = enumerate([over, 0.2, under, 0.5, 0.3, over])
    trace = read_trace(
        saved("Time,Channel A\n(ms),(V)\n\n" + "".join(f"{n},{v}\n" for n, v in rows))
    )
    assert trace.values.tolist() == [0.5, 0.2, 0.2, 0.5, 0.3, 0.5]
    assert "2 reading(s) are over range" in trace.notes[0]
    assert re.search(r"\b1 reading.*under range.*line 6\b", trace.notes[1])


@pytest.mark.parametrize(
    ("heading", "time", "interval_s", "told"),
    [
        (
            "Time",
            lambda n: f"{(n + 35900) // 600 % 60:02}:{(n + 35900) // 10 % 60:02}.{n % 10}",
            0.1,
            "",
        ),
        ("Time", lambda n: f"00:{n // 10:02},{n % 10}", 0.1, ""),
        ("Time", lambda n: f"{(58 + n // 60) % 60}:{n % 60:02}", 1, ""),
        ("Time (mm:ss)", lambda n: f"{n // 60}:{n % 60:02}", 1, ""),
        ("Time", lambda n: f"{n // 60}:{n % 60:02}", 60, "hours and minutes"),
        ("timestamp", lambda n: 1741086000 + 2 * n, 2, "Unix time in s"),
        ("timestamp", lambda n: 1741086000_000 + 10 * n, 0.01, "Unix time in ms"),
        ("time (s)", lambda n: 1741086000_000 + 10 * n, 0.01, "Unix time in ms"),
        ("epoch", lambda n: 1741086000_000000 + 100 * n, 1e-4, "Unix time in µs"),
        ("t", lambda n: 1741086000_000000000 + 10**6 * n, 1e-3, "Unix time in ns"),
        ("time (us)", lambda n: 1741086000_000 + 10 * n, 1e-5, ""),
        ("timestamp", lambda n: 1741080000_000 + 10**7 * (n > 99), None, "too seldom"),
    ],
)
def test_clocks(saved, heading, time, interval_s, told):
    rows = "".join(f"{time(n)};{A[n % 4]}\n" for n in range(300))
    trace = read_trace(saved(f"{heading};Power (W)\n{rows}"))
    assert trace.values.size == 300
    assert trace.interval_s == (interval_s and pytest.approx(interval_s, rel=1e-4))
    assert [told in note for note in trace.notes] == [True] * bool(told)


@pytest.mark.parametrize(
    ("heading", "scale", "unit"),
    [
        ("Time (ms),Power (mW) at d=500 m", 1e-3, "W"),
        ("Time (ms),Power (mW) at 1.5 km", 1e-3, "W"),
        ("Time (ms),Power at 500 m in mW", 1e-3, "W"),
        ("Time (ms),Signal (V) U=R*I", 1, "V"),
        ("Time (ms),Power at 50 mA", 1, ""),
        ("Time (ms),Power I=50 mA", 1, ""),
        ("in ms,C2 in V", 1, "V"),
    ],
)
def test_a_headings_unit_is_not_that_of_its_conditions(saved, heading, scale, unit):
    trace = read_trace(saved(heading + "".join(f"\n{n},{a}" for n, a in enumerate(A))))
    assert (trace.values / scale, trace.unit) == (pytest.approx(A), unit)
    assert (trace.interval_s, trace.notes) == (pytest.approx(1e-3), ())


def test_a_dhos_memory_export(saved):
    text = "CH1V,t0 =-2.000000e-02, tInc = 1.000000e-04," + "".join(f"\n{a:e},," for a in A)
    trace = read_trace(saved(text))
    assert (trace.values.tolist(), trace.unit, trace.interval_s, trace.notes) == (A, "V", 1e-4, ())


def test_a_source_meters_buffer(saved):
    text = "Style,Standard\nCount,4\nIndex,Reading,Unit,Value,Unit,Sense,Time,Fractional Seconds\n"
    for n, a in enumerate(A):
        text += f"{n + 1},{a},Amp DC,{B[n]},Volt DC,2W,22:13:2{n * 4 // 10},.{n * 4 % 10}00\n"
    trace = read_trace(saved(text))
    assert (trace.values.tolist(), trace.unit, trace.interval_s) == (A, "A", pytest.approx(0.4))


def test_a_column_of_units_follows_a_meters_changes_of_range(saved):
    trace = read_trace(saved("Power,Unit\n1.2,mW\n850.5,uW\n1.1,mW\n"))
    assert (trace.values, trace.unit) == (pytest.approx([1.2e-3, 850.5e-6, 1.1e-3]), "W")
    with pytest.raises(InputError, match=r"line 3.*\?W"):
        read_trace(saved("Power,Unit\n1.2,mW\n850.5,?W\n1.1,mW\n"))


@pytest.mark.parametrize("row", ["{c},,{c},", "{n}e-3,{v},{n}e-3,{w}"])
def test_gw_instek_saves_counts_or_volts(saved, row):
    text = "Source,CH1,Source,CH2,\nVertical Units,V,Vertical Units,V,\n"
    text += "Vertical Scale,5.000E-02,Vertical Scale,1.000E+00,\n"
    text += "Sampling Period,1.000E-03,Sampling Period,1.000E-03,\nWaveform Data,,Waveform Data,\n"
    text += "\n".join(row.format(n=n, c=c, v=c / 500, w=c / 25) for n, c in enumerate([25, 50, 10]))
    for name, volts in (("CH1", [0.05, 0.1, 0.02]), ("CH2", [1, 2, 0.4])):
        trace = read_trace(saved(text), column=name)
        assert (trace.values, trace.unit) == (pytest.approx(volts), "V")
        assert trace.interval_s == pytest.approx(1e-3)


def test_another_scopes_counts_are_not_volts(saved):
    trace = read_trace(saved("Units: V\nVolts/div: 0.05\n\n28\n25\n31\n23\n"))
    assert (trace.values.tolist(), trace.unit) == ([28, 25, 31, 23], "")
    assert "ADC counts" in trace.notes[-1]
