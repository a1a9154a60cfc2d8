"""A shortcut must start the same command, whatever its folder is called."""

import configparser
import json
import plistlib
import re
import subprocess
import sys

import pytest

from fsoharq.errors import InputError
from fsoharq.gui import make_shortcut, shortcut

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the names are not Windows'")


@pytest.fixture
def bench(tmp_path, monkeypatch):
    (folder := tmp_path / 'Zoë\'s "lab" $HOME 5% \\').mkdir()
    monkeypatch.chdir(folder)
    return folder / "roof.toml"


def write(bench, system):
    return shortcut.write_shortcut(None, bench, bench.parent, overwrite=False, system=system)


def test_linux(bench):
    entry = configparser.ConfigParser(interpolation=None)
    entry.read(write(bench, "linux"), encoding="utf-8")
    keys = {key: value.replace("\\\\", "\\") for key, value in entry["Desktop Entry"].items()}
    quoted = re.findall(r'"((?:[^"\\$`]|\\.)*)"', keys["exec"].replace("%%", "%"))
    words = [re.sub(r"\\(.)", r"\1", each) for each in quoted]
    assert (words[0], words[-2:]) == (sys.executable, ["--bench", str(bench)])
    assert (keys["path"], keys["terminal"]) == (str(bench.parent), "false")
    with pytest.raises(InputError, match="exists already"):
        write(bench, "linux")
    with pytest.raises(InputError, match=r"roof\.toml"):
        make_shortcut(bench=bench, to=bench.parent, overwrite=True)


def test_macos(bench, tmp_path, monkeypatch):
    (python := tmp_path / "python").write_text(
        f"#!{sys.executable}\nimport json, os, sys\nprint(json.dumps([os.getcwd(), sys.argv[-1]]))"
    )
    python.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))
    contents = write(bench, "darwin") / "Contents"
    program = plistlib.loads((contents / "Info.plist").read_bytes())["CFBundleExecutable"]
    printed = subprocess.check_output([contents / "MacOS" / program], cwd=tmp_path)
    assert json.loads(printed) == [str(bench.parent), str(bench)]


def test_windows_gets_the_python_that_opens_no_console(bench, tmp_path, monkeypatch):
    (tmp_path / "pythonw.exe").touch()
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python.exe"))
    given = {}
    monkeypatch.setattr(shortcut, "_powershell", lambda script, **values: given.update(values))
    assert write(bench, "win32").name == "fsoharq roof.lnk"
    assert given["FSOHARQ_PROGRAM"] == str(tmp_path / "pythonw.exe")
    assert set(re.findall(r"\$env:(\w+)", shortcut._LINK)) == given.keys()
