"""Saying why the window cannot open."""

import sys

import pytest

from fsoharq.errors import FsoharqError, InputError
from fsoharq.gui import launch
from fsoharq.gui.display import diagnosis


def test_the_missing_libraries_are_named_and_not_the_one_that_qt_blames():
    complaint = "From 6.5.0, xcb-cursor0 or libxcb-cursor0 is needed to load the Qt xcb plugin."
    linked = """
        libxcb-cursor.so.0 => /lib/libxcb-cursor.so.0 (0x00007f)
        libxcb-icccm.so.4 => not found
        libxcb-keysyms.so.1 => not found
        libxkbcommon-x11.so.0 => not found
    """
    words = diagnosis(complaint, linked)
    assert "apt install libxcb-icccm4 libxcb-keysyms1 libxkbcommon-x11-0`" in words
    assert "cursor" not in words
    assert "install libegl1`" in diagnosis("libEGL.so.1: cannot open shared object file", "")


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there is always a display")
def test_launch_says_what_is_wrong_before_qt_can_abort(monkeypatch, tmp_path):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "bad.toml").write_text("[harq]\nrate = -1")
    with pytest.raises(InputError, match=r"harq\.rate"):
        launch(tmp_path / "bad.toml")
    with pytest.raises(InputError, match="never overwritten"):
        launch(out=tmp_path / "bad.toml")
    with pytest.raises(FsoharqError, match="no display"):
        launch()
    monkeypatch.setenv("QT_QPA_PLATFORM", "nonesuch")
    with pytest.raises(FsoharqError, match="other fsoharq command works"):
        launch()
