"""Typed text is never guessed at."""

import pytest

from fsoharq.errors import InputError
from fsoharq.gui.forms.drafts import Draft, interpretations, spelt_out
from fsoharq.gui.forms.entries import MEANINGS, entries_of
from fsoharq.testbed import parse_experiment
from fsoharq.testbed.settings.bench_tables import FadingTable

ENTRIES = {
    entry.key: entry
    for name, table in parse_experiment("").tables
    for entry in entries_of(type(table), name)
} | {entry.key: entry for entry in entries_of(FadingTable, "fading")}


def typed(key, text):
    (draft := Draft()).type(ENTRIES[key], text)
    return draft


@pytest.mark.parametrize(
    ("key", "text", "offered"),
    [
        ("harq.rate", "1,5", ["1.5", "1, 5"]),
        ("harq.rate", "0,5, 1,5", ["0.5, 1.5", "0, 5, 1, 5"]),
        ("harq.rate", "1 to 2 step 0,5", ["1 to 2 step 0.5"]),
        ("channel.snr_db", "40,50", ["40.50", "40, 50"]),
        ("channel.alpha", "2,296", ["2.296", "2, 296"]),
        ("power.average", "0,2 W", ["0.2 W"]),
        ("harq.round_interval", "1,5 ms", ["1.5 ms"]),
        ("run.packets", "10,000", ["10000"]),
        ("run.packets", "2.000", ["2000", "2"]),
        ("run.packets", "1.500.000", ["1500000"]),
        ("channel.snr_db", "40-60", ["40 to 60 step 5"]),
        ("harq.rate", "0.5 - 1", ["0.5 to 1 step 0.1"]),
        ("harq.rounds", "1-4", ["1 to 4 step 1"]),
        ("power.average", "400mw", ["400 mW"]),
    ],
)
def test_a_doubtful_text_is_refused_and_its_readings_offered(key, text, offered):
    assert [each.text for each in interpretations(ENTRIES[key], text)] == offered
    with pytest.raises(InputError):
        parse_experiment(typed(key, text).text)


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("harq.rate", "1, 5", [1, 5]),
        ("harq.rate", "0.5,1", [0.5, 1]),
        ("channel.snr_db", "40,50,60", [40, 50, 60]),
        ("harq.rounds", "2,4", [2, 4]),
        ("channel.snr_db", "-5", -5),
        ("channel.alpha", "2.000", 2),
        ("power.average", "23 DBM", "23 DBM"),
        ("run.precision", "5", "5%"),
        ("run.precision", "0.5", "0.5%"),
    ],
)
def test_what_has_one_reading_is_taken(key, text, value):
    assert typed(key, text).get(key) == value


def test_a_sweep_is_spelt_out():
    values = typed("channel.snr_db", "40 to 70 step 10").get("channel.snr_db")
    assert spelt_out(ENTRIES["channel.snr_db"], values) == "A sweep of 4 values: 40, 50, 60, 70"


@pytest.mark.parametrize("key", sorted(MEANINGS))
def test_every_choice_says_what_it_is(key):
    assert set(ENTRIES[key].choices) <= MEANINGS[key].keys()
    assert ENTRIES[key].choices or MEANINGS[key][""]
