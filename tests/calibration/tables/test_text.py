import re
import subprocess
import sys

import pytest

from fsoharq.calibration.tables import read_li_table, read_trace
from fsoharq.calibration.tables.text import read_text
from fsoharq.calibration.units import parse
from fsoharq.errors import InputError


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "cp1251", "utf-16", "utf-32"])
def test_every_encoding_and_line_ending_gives_the_same_text(tmp_path, encoding, ending):
    text = '[power]\npeak = "350 µW"\n'
    (tmp_path / "a").write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a", 1000) == text


@pytest.mark.parametrize(
    "form", ["t (μs),P (μW)\n0,1\n2,3\n4,2\n", "t_μs,P\n0,1 μW\n2,3 μW\n4,2 μW\n"]
)
@pytest.mark.parametrize("page", ["cp932", "gbk", "cp949", "cp950", "cp1253", "cp850"])
def test_micro_is_read_from_any_code_page(saved, tmp_path, page, form):
    micro = "µ" if page == "cp850" else "μ"
    trace = read_trace(saved(form.replace("μ", micro), page))
    assert (trace.values, trace.unit) == (pytest.approx([1e-6, 3e-6, 2e-6]), "W")
    assert (trace.interval_s, trace.notes) == (pytest.approx(2e-6), ())
    assert parse(read_text(saved(f"350 {micro}W", page), 100), "W") == 350e-6


def test_this_pcs_code_page_comes_before_the_western_one(saved, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "cp932")
    assert read_text(saved("パワー", "cp932"), 100) == "パワー"


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-32-be", "cp932"])
def test_any_other_encoding_is_asked_for(saved, encoding):
    path = saved("時間,パワー\n0,1\n1,3\n2,2\n", encoding)
    with pytest.raises(InputError, match="--column" if encoding == "cp932" else "--encoding"):
        read_trace(path, column="パワー")
    assert read_trace(path, column="パワー", encoding=encoding).values.tolist() == [1, 3, 2]


@pytest.mark.parametrize("encoding", ["ascii", "klingon", "rot13", ""])
def test_a_wrong_encoding_is_not_passed_over(saved, encoding):
    with pytest.raises(InputError, match="--encoding"):
        read_trace(saved("P (µW)\n1\n3\n2\n"), encoding=encoding)


@pytest.mark.parametrize("heading", ["t ({0}s),P ({0}W)", "t,P\n{0}s,{0}W", "t_{0}s,P/{0}W"])
@pytest.mark.parametrize("prefix", ["?", "\ufffd", "Вµ", "k"])
def test_a_unit_that_cannot_be_made_out_is_named(saved, heading, prefix):
    path = saved(heading.format(prefix) + "\n0,1\n1,3\n2,2\n")
    trace = read_trace(path)
    assert (trace.values.tolist(), trace.unit, trace.interval_s) == ([1, 3, 2], "", None)
    assert f'"{prefix}W"' in trace.notes[0]
    assert f'"{prefix}s"' in trace.notes[1]
    with pytest.raises(InputError, match=re.escape(f'"{prefix}W"')):
        read_li_table(saved(f"I (mA),P ({prefix}W)\n1,1\n2,3\n"))


@pytest.mark.parametrize("ending", ["\r\n", "\r"])
@pytest.mark.parametrize("shift", range(5))
def test_no_character_or_line_ending_is_split_between_blocks(tmp_path, shift, ending):
    text = "x" * shift + "1µ\n" * 120_000
    (tmp_path / "a").write_bytes(text.replace("\n", ending).encode())
    assert (read_text(tmp_path / "a", 10**6) == text) is True


def test_an_empty_file_is_empty_text(tmp_path):
    (tmp_path / "a").touch()
    assert read_text(tmp_path / "a", 10) == ""


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (b"a" * 101, "limit of 100 bytes"),
        (b"\xff\xfea\0b", "UTF-16"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "a", 100)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "a", 100)
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path, 100)


def test_importing_it_does_not_load_numpy():
    code = "import sys, fsoharq.calibration.tables.text; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
