import subprocess
import sys

import pytest

from fsoharq.calibration.tables.text import read_text
from fsoharq.errors import InputError

WIDE = ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "cp1251", "cp850", *WIDE])
def test_every_encoding_and_line_ending_gives_the_same_text(tmp_path, encoding, ending):
    text = '[power]\npeak = "350 µW"\n'
    (tmp_path / "a").write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a", 1000) == text


@pytest.mark.parametrize("page", ["cp932", "gbk", "cp949", "cp950", "cp1253"])
def test_micro_survives_pages_that_spell_it_in_greek(tmp_path, page):
    (tmp_path / "a").write_bytes("P (μW)\n".encode(page))
    assert read_text(tmp_path / "a", 1000) == "P (μW)\n"


@pytest.mark.parametrize("ending", ["\r\n", "\r"])
@pytest.mark.parametrize("shift", range(5))
def test_no_character_or_line_ending_is_torn_between_blocks(tmp_path, shift, ending):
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
