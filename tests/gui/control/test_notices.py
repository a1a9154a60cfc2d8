"""The window's words."""

import pytest

from fsoharq.errors import InstrumentError
from fsoharq.gui.notices import failure, sentence


def test_messages_speak_of_the_window():
    assert sentence("give --sample-rate for a--b.csv") == "Give “Sample rate” for a--b.csv."
    notice = failure(InstrumentError("detector (x at y)", "no reply within 3 s"))
    assert notice.text.startswith("Detector (x at y): no reply within 3 s. Check its power")
    assert notice.wire


def test_a_hints_command_is_shown_as_it_must_be_typed():
    hint = "Run `fsoharq instruments --udev-rule | sudo tee x`, or give --sample-rate."
    shown = "Run “fsoharq instruments --udev-rule | sudo tee x”, or give “Sample rate”."
    assert sentence(hint) == shown


@pytest.mark.parametrize(
    ("said", "shown"),
    [
        ("--out needs an oscilloscope", "Keeping what arrives needs an oscilloscope."),
        ("this bench has no [generator].", "This bench has no generator."),
        ("path_loss is now 3 dB in a_b.toml", "“Path loss” is now 3 dB in a_b.toml."),
        ("it was stopped, stopped by SIGTERM", "It was stopped by SIGTERM."),
    ],
)
def test_no_option_table_or_doubled_word_is_shown(said, shown):
    assert sentence(said) == shown
