"""Writing users' files."""

import codecs
import csv
import sys
from pathlib import Path

import pytest

from fsoharq.core.output.files import write_csv
from fsoharq.gui.forms.drafts import Draft
from fsoharq.testbed.operations.trace_file import TraceFile


def cells_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_text_that_a_spreadsheet_would_convert_is_guarded_and_nothing_else(tmp_path):
    guarded = ["=1+1", "+A1", "-2", "@SUM(A1)", "\t=1", " =1", "007", "1e5", "3/4", "1-2", "5%"]
    kept = ["55 dB", "0.3.0+g12", "α = 2", 'a, "b"\r\nc', "", "2026-01-02T03:04:05+00:00"]
    write_csv(tmp_path / "a.csv", [guarded, kept, [-2, -1e-9, None]], overwrite=False)
    assert cells_of(tmp_path / "a.csv") == [[f"'{t}" for t in guarded], kept, ["-2", "-1e-09", ""]]


@pytest.mark.parametrize(("last", "marked"), [("uW", False), ("µW", True)])
def test_the_byte_order_mark_is_there_only_for_text_beyond_ascii(tmp_path, last, marked):
    rows = [["W"]] * 25_000 + [[last]]
    write_csv(tmp_path / "a.csv", rows, overwrite=False)
    assert (tmp_path / "a.csv").read_bytes().startswith(codecs.BOM_UTF8) == marked
    assert cells_of(tmp_path / "a.csv") == rows


def test_a_recordings_comments_stay_comments_and_hold_no_formula(tmp_path):
    file = TraceFile(tmp_path / "a.csv", "W", ['Detector "µ",=1+1'], overwrite=False)
    file.add(5.0, 1e-3)
    file.close()
    _, comment, heading, row = (tmp_path / "a.csv").read_text(encoding="utf-8-sig").splitlines()
    assert (comment, heading) == ("# Detector 'µ','=1+1", "time (s),power (W)")
    assert list(map(float, row.split(","))) == [0, 1e-3]


@pytest.mark.skipif(sys.platform == "win32", reason="needs links and POSIX permissions")
@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_saving_an_experiment_keeps_its_link_and_its_mode(tmp_path, link):
    (target := tmp_path / "shared.toml").write_text("[harq]\nrounds = 12\n")
    target.chmod(0o660)
    link(own := tmp_path / "own.toml", target)
    (draft := Draft.load(own)).set("harq.rounds", 3)
    draft.save(own)
    assert own.samefile(target)
    assert target.read_text() == "[harq]\nrounds = 3\n"
    assert target.stat().st_mode & 0o777 == 0o660
