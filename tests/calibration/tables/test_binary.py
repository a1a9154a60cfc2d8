"""Binary files of loggers and scopes, written here by other code than reads them."""

import struct
import sys
import wave
from unittest.mock import Mock

import h5py
import numpy as np
import openpyxl
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat, wavfile

from fsoharq.calibration import fit_trace
from fsoharq.calibration.tables import files, read_li_table, read_trace, table
from fsoharq.errors import InputError

FADES = np.random.default_rng(0).lognormal(0, 0.3, 400) / 4
CODES = np.round(FADES * 20_000).astype("i2")


def check(trace, values, interval_s, unit):
    assert trace.values == pytest.approx(values, rel=1e-6)
    assert (trace.interval_s, trace.unit) == (pytest.approx(interval_s), unit)


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav_is_a_fraction_of_full_scale_at_any_depth(tmp_path, width):
    full = 2 ** (8 * width - 1)
    codes = [int(each * full) for each in FADES]
    with wave.open(str(tmp_path / "a"), "wb") as sound:
        sound.setparams((1, width, 8000, 0, "NONE", ""))
        sound.writeframes(
            b"".join((c + 128 * (width == 1)).to_bytes(width, "little") for c in codes)
        )
    check(read_trace(tmp_path / "a"), np.divide(codes, full), 1 / 8000, "")


def test_a_stereo_wav_asks_which_and_a_sound_cards_lost_mean_is_told(tmp_path):
    coupled = FADES - 0.99 * FADES.mean()
    wavfile.write(tmp_path / "a", 44100, np.array([FADES, coupled], "f4").T)
    with pytest.raises(InputError, match="--column"):
        read_trace(tmp_path / "a")
    check(read_trace(tmp_path / "a", column="1"), FADES, 1 / 44100, "")
    with pytest.raises(InputError, match="AC-coupled"):
        fit_trace(read_trace(tmp_path / "a", column="CH2"))


def test_hdf5_takes_units_and_timing_from_attributes_or_the_groups_own_times(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file["roof/rx"], file["camera"] = FADES, np.ones((4, 4, 3))
        file["roof/rx"].attrs["units"], file["roof"].attrs["SampleRate"] = np.bytes_("mW"), 500
        for name, step_s in (("x", 0.1), ("y", 0.2)):
            file[f"{name}/time_s"], file[f"{name}/power_w"] = step_s * np.arange(300), FADES[:300]
    for column in ("rx", "roof/rx", "/roof/rx"):
        check(trace := read_trace(tmp_path / "a", column=column), FADES / 1e3, 1 / 500, "W")
    assert "/camera" in trace.notes[0]
    check(read_trace(tmp_path / "a", column="y/power_w"), FADES[:300], 0.2, "W")
    with pytest.raises(InputError, match="may mean"):
        read_trace(tmp_path / "a", column="power_w")


def test_hdf5_codes_are_scaled_as_a_keysight_scope_says(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file["Waveforms/Channel 1/Channel 1Data"] = CODES
        scales = {"XInc": 1e-6, "YInc": 1e-4, "YOrg": 0.5, "YUnits": "Volt"}
        file["Waveforms/Channel 1"].attrs.update(scales)
    check(read_trace(tmp_path / "a"), CODES * 1e-4 + 0.5, 1e-6, "V")


def test_an_hdf5_table_of_records_is_an_li_curve(tmp_path):
    rows = np.array([(10, 1), (20, 3)], [("current (mA)", "f8"), ("power (mW)", "f8")])
    with h5py.File(tmp_path / "a", "w") as file:
        file["sweep"] = rows
    assert read_li_table(tmp_path / "a").power_w == pytest.approx([1e-3, 3e-3])


def test_matlabs_version_7_3(tmp_path):
    variables = {
        "log/rx": (FADES[None], "double"),
        "log/fs": ([[250.0]], "double"),
        "log/unit": (np.array([[109], [87]], "u2"), "char"),
        "valid": (np.arange(400, dtype="u1")[None] % 2, "logical"),
        "#refs#/a": (FADES[::-1], "double"),
    }
    with h5py.File(tmp_path / "a", "w", userblock_size=512) as file:
        for name, (values, kind) in variables.items():
            file[name] = values
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with (tmp_path / "a").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    check(read_trace(tmp_path / "a"), FADES / 1e3, 1 / 250, "W")


def test_hdf5_that_is_huge_or_points_at_other_files_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file.create_dataset("p", (10**11,), "f8", chunks=(1000,))
    with h5py.File(tmp_path / "b", "w") as file:
        file.create_dataset("p", (100,), "f8", external=[(tmp_path / "a", 0, 800)])
    for name, cause in (("a", "limit"), ("b", "other files")):
        with pytest.raises(InputError, match=cause):
            read_trace(tmp_path / name)


def tdms(path, *channels):
    with TdmsWriter(path) as writer:
        for half in (slice(200), slice(200, None)):
            writer.write_segment([ChannelObject("Log", n, v[half], p) for n, v, p in channels])
    return path


def test_tdms_joins_its_segments_and_tells_of_a_lost_end(tmp_path):
    path = tdms(tmp_path / "a", ("ai0", FADES, {"wf_increment": 1e-4, "unit_string": "Volts"}))
    check(read_trace(path), FADES, 1e-4, "V")
    path.write_bytes(path.read_bytes()[:-80])
    check(trace := read_trace(path), FADES[:-10], 1e-4, "V")
    assert "cut short" in trace.notes[0]


def test_tdms_with_a_channel_of_timestamps(tmp_path):
    times = np.datetime64("2026-03-02T10:00", "us") + np.arange(400) * np.timedelta64(20, "ms")
    path = tdms(tmp_path / "a", ("When", times, {}), ("Power (dBm)", 10 * np.log10(FADES), {}))
    check(read_trace(path), FADES / 1e3, 0.02, "W")


def isf(codes=CODES & -256, form="RI", order="MSB", more='YMU 1E-4;YOF 50;YZE 0;YUN "V"'):
    head = f":WFMP:NR_P 400;BYT_N {codes.itemsize};ENC BIN;BN_F {form};BYT_O {order};XIN 2.0E-3"
    block = codes.astype(codes.dtype.newbyteorder(">" if order == "MSB" else "<")).tobytes()
    return f"{head};{more};:CURV #4{len(block):04}".encode() + block


@pytest.mark.parametrize(
    ("codes", "form", "order"),
    [
        (CODES & -256, "RI", "MSB"),
        (CODES & -256 | 0x0A, "RI", "MSB"),  # whose last byte is a line feed
        ((CODES // 100).astype("u1") | 128, "RP", "MSB"),
        (CODES.astype("f4"), "FP", "LSB"),
    ],
)
def test_a_tektronix_isf(tmp_path, codes, form, order):
    (tmp_path / "a").write_bytes(isf(codes, form, order) + b"\n")
    check(read_trace(tmp_path / "a"), (codes - 50.0) * 1e-4, 2e-3, "V")


def test_an_isf_gives_each_channel_its_own_unit_and_coupling(tmp_path):
    coupled = isf(CODES, more='WFID "Ch1, AC coupling, 1V/div";YMULT 2E-3;YUNIT "A"')
    (tmp_path / "a").write_bytes(coupled + b";" + isf(CODES, more='WFID "Ch3";YUNIT "V"'))
    check(trace := read_trace(tmp_path / "a", column="CH1"), CODES * 2e-3, 2e-3, "A")
    assert "CH1 was AC-coupled" in trace.notes[0]
    check(read_trace(tmp_path / "a", column="CH3"), CODES, 2e-3, "")  # counts, with no scale


@pytest.mark.parametrize(("segments", "unit"), [(1, "A"), (4, "V")])
def test_a_lecroy_trc_gives_its_unit_and_its_gaps(tmp_path, segments, unit):
    head = bytearray(b"WAVEDESC".ljust(16, b"\0") + b"LECROY_2_3".ljust(330, b"\0"))
    fields = {32: ("<HHi", 1, 1, 346), 60: ("<i", 800), 116: ("<i", 400), 144: ("<i", segments)}
    fields |= {156: ("<f", 1e-4), 176: ("<f", 1e-3), 196: ("1s", unit.encode())}
    for at, (form, *values) in fields.items():
        struct.pack_into(form, head, at, *values)
    (tmp_path / "a").write_bytes(head + CODES.astype("<i2").tobytes())
    check(trace := read_trace(tmp_path / "a"), CODES * 1e-4, 1e-3, unit)
    assert ["3 gap" in note for note in trace.notes] == ([True] if segments > 1 else [])


@pytest.mark.parametrize(("revision", "notes"), [("v4", 0), ("v2", 1)])
def test_a_siglent_format_whose_scale_nobody_checked_is_told(
    tmp_path, monkeypatch, revision, notes
):
    channel = Mock(volts=FADES, channel_number=1, seconds_per_point=1e-3, coupling="DC")
    monkeypatch.setattr("RigolWFM.siglent.detect_revision_from_bytes", lambda *_: revision)
    monkeypatch.setattr(
        "RigolWFM.wfm.Wfm.from_file", lambda *_: Mock(channels=[channel], frame_count=1)
    )
    (tmp_path / "a.bin").write_bytes(b"\4\0\0\1" * 100)
    assert len(read_trace(tmp_path / "a.bin").notes) == notes


def test_hdf5_with_a_tektronix_spacing_and_text_that_is_left_unread(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        file["Data"], file["Spacing"], file["StartTime"] = FADES, [1e-4], [-0.02]
        file.create_dataset("log", (10**9,), "S1000", chunks=(16,))
    check(read_trace(tmp_path / "a"), FADES, 1e-4, "")


def _workbook_with_a_far_row(path):
    book = openpyxl.Workbook()
    for row, value in ((1, 1.5), (2, 3.5), (3, 2.5), (999, 1.0)):
        book.active.cell(row, 1, value)
    book.save(path)


def _hdf5_of(path, **dataset):
    with h5py.File(path, "w") as file:
        file.create_dataset("p", **dataset)


MANY = {f"a{n}": np.ones(4000, "i1") for n in range(30)}
TOO_LARGE = {
    "many.npz": lambda path: np.savez_compressed(path, **MANY),
    "text.npy": lambda path: np.save(path, np.zeros(2000, "S1000")),
    "struct.mat": lambda path: savemat(path, {"s": {"t": MANY}}, do_compression=True),
    "plain.mat": lambda path: savemat(path, {"s": MANY}),
    "items.h5": lambda path: _hdf5_of(path, shape=(400,), dtype=np.dtype(("f8", (1000,)))),
    "chunk.h5": lambda path: _hdf5_of(
        path, shape=(9,), dtype="f8", maxshape=(None,), chunks=(10**6,)
    ),
    "many.tdms": lambda path: tdms(path, *((name, each, {}) for name, each in MANY.items())),
    "far.xlsx": _workbook_with_a_far_row,
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_the_limits_count_a_whole_file_before_any_of_it_is_read(tmp_path, monkeypatch, name):
    TOO_LARGE[name](tmp_path / name)
    monkeypatch.setattr(table, "MAX_VALUES", 100_000)
    monkeypatch.setattr(table, "MAX_BYTES", 1_000_000)
    monkeypatch.setattr(files, "_LAST_EXCEL_ROW", 500)
    for reader in (
        "numpy.load",
        "scipy.io.loadmat",
        "nptdms.TdmsFile.read",
        "h5py.Dataset.__getitem__",
    ):
        monkeypatch.setattr(reader, None)
    with pytest.raises(InputError, match="limit"):
        read_trace(tmp_path / name)


def test_a_keysight_bin(tmp_path):
    numbers = struct.pack("<5if3d2i", 140, 1, 1, 400, 1, 0.2, 0, 5e-4, 0, 2, 1)
    names = struct.pack("<16s16s24s16sdI", b"", b"", b"DSO-X 1102G:CN1", b"1", 0, 0)
    body = numbers + names + struct.pack("<ihhi", 12, 1, 4, 1600) + FADES.astype("<f4").tobytes()
    (tmp_path / "a.bin").write_bytes(b"AG10" + struct.pack("<ii", len(body) + 12, 1) + body)
    check(read_trace(tmp_path / "a.bin"), FADES, 5e-4, "V")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b":WFMP:ENC ASC;:CURV 1,2,3", "no binary samples"),
        (isf(more='XUNIT "Hz"'), "spectrum"),
        (b"\x01\xff\xff\xff" + bytes(99), "DS1000Z.*CSV"),
        (isf()[:-100], "damaged"),
        (b"RIFF\0\0\0\0WAVEjunk", "damaged.*WAV"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "damaged.*HDF5"),
        (np.tile(FADES, 50).tobytes(), "These are read.*TDMS, WAV"),
        (np.tile(CODES, 50).tobytes(), "These are read.*TDMS, WAV"),
    ],
    ids=range(8),
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    (tmp_path / "a.bin").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_trace(tmp_path / "a.bin")


def test_a_missing_library_is_named_with_the_format(tmp_path, monkeypatch):
    path = tdms(tmp_path / "a", ("ai0", FADES, {}))
    monkeypatch.setitem(sys.modules, "nptdms", None)
    with pytest.raises(InputError, match=r"TDMS.*pip install npTDMS"):
        read_trace(path)


def test_each_kind_of_file_has_its_own_options(tmp_path, saved):
    for name in ("many.npz", "plain.mat", "far.xlsx"):
        TOO_LARGE[name](tmp_path / name)
    assert files.unused_options(tmp_path / "far.xlsx") == {"encoding"}
    for name in ("many.npz", "plain.mat"):
        assert files.unused_options(tmp_path / name) >= {"sheet", "decimal", "skip_lines"}
    for encoding in ("utf-8", "utf-16-le"):
        assert files.unused_options(saved("1\n3\n2\n", encoding)) == {"sheet"}
