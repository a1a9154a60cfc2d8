"""Fields made from the settings, and the text that they edit."""

import tomllib

import pytest

from fsoharq.gui.forms.drafts import Draft
from fsoharq.gui.forms.entries import entries_of, option_entries
from fsoharq.testbed import parse_experiment
from fsoharq.testbed.settings.experiment_tables import ExperimentTables
from fsoharq.testbed.settings.presets import PRESETS

ENTRIES = {
    entry.key: entry
    for name, field in ExperimentTables.model_fields.items()
    for entry in entries_of(field.annotation, name)
}


def test_every_key_has_a_field_with_a_tooltip():
    for name, field in ExperimentTables.model_fields.items():
        for key in field.annotation.file_keys():
            assert ENTRIES[f"{name}.{key}"].hint


@pytest.mark.parametrize("text", PRESETS.values(), ids=PRESETS)
def test_retyping_what_is_shown_changes_nothing(text):
    source, copy = Draft(text), Draft()
    for entry in ENTRIES.values():
        copy.type(entry, source.shown(entry))
    assert parse_experiment(copy.text).tables == parse_experiment(text).tables


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("power.peak", "1,5 W"),
        ("power.peak", "350"),
        ("channel.alpha", "nan"),
        ("channel.alpha", "2,3"),
        ("channel.snr_db", "70 to 40 step 5"),
        ("channel.snr_db", "0 to 300 step 0.0001"),
        ("channel.snr_db", "40 to 70 step 0"),
        ("harq.scheme", ","),
        ("run.packets", "9" * 5000),
        ("run.seed", '"]\n[x'),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_value_is_laid_at_its_field(key, text):
    draft = Draft()
    draft.type(ENTRIES[key], text)
    assert list(draft.problems(parse_experiment)) == [key]


def test_a_drivers_own_keys_keep_their_types():
    entries = {entry.key: entry for entry in option_entries("detector", "scpi")}
    typed = {"model": "6305", "baud": "19200", "inverted": "true", "setup": '["*CLS", "A, B"]'}
    draft = Draft()
    for _ in range(2):
        for key, text in typed.items():
            draft.type(entries[f"detector.{key}"], text)
        expected = {"model": "6305", "baud": 19200, "inverted": True, "setup": ["*CLS", "A, B"]}
        assert tomllib.loads(draft.text)["detector"] == expected
        typed = {key: draft.shown(entries[f"detector.{key}"]) for key in typed}


def test_saving_elsewhere_keeps_the_recording_in_reach(tmp_path):
    Draft('[channel]\ntrace = "z.csv"', tmp_path / "a/e.toml").save(tmp_path / "b/e.toml")
    assert Draft.load(tmp_path / "b/e.toml").get("channel.trace") == str(tmp_path / "a/z.csv")
