import math
from pathlib import Path

import numpy as np
import pytest

from fsoharq.core import Channel
from fsoharq.core.channel.turbulence import ExponentiatedWeibull, FisherSnedecor, Lognormal
from fsoharq.errors import InputError
from fsoharq.testbed.settings.channel import COMMON_KEYS, MODEL_KEYS, ChannelTable
from fsoharq.testbed.settings.toml import parse_toml, validate


def table_of(text):
    return validate(ChannelTable, parse_toml(text.replace("; ", "\n"), "test"), "test")


@pytest.mark.parametrize(
    ("text", "channel", "needs_exact"),
    [
        ("", Channel(2.296, 1.822, 4), False),
        ("alpha = inf; beta = 48894; xi = 0.07", Channel(math.inf, 48894, 0.07), False),
        ("alpha = 3; beta = 3", Channel(3, 3, 4), True),
        ("model = 'Lognormal'; sigma = 0.3", Lognormal(0.3), True),
        ("model = 'lognormal'; sigma = 0.3; xi = 2", Lognormal(0.3, 2), False),
        ("model = 'exponentiated-weibull'; alpha = 4; beta = 1", ExponentiatedWeibull(4, 1), False),
        ("model = 'fisher-snedecor'; a = 2; b = 'inf'", FisherSnedecor(2, math.inf), False),
    ],
)
def test_each_model_is_made_from_its_keys(text, channel, needs_exact):
    table = table_of(text)
    assert table.load(Path(), {}) == (channel, ())
    assert table.needs_exact({}) == needs_exact


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("model = 'malaga'", "model: expected one of gamma-gamma"),
        ("sigma = 0.3", 'sigma: belongs to model = "lognormal"'),
        ("model = 'lognormal'", "sigma: missing"),
        ("model = 'exponentiated-weibull'; alpha = 2", "beta: missing"),
        ("model = 'exponentiated-weibull'; alpha = 2; beta = inf", "beta: beta must"),
        ("model = 'fisher-snedecor'; a = 2; b = 1", "b: expected a number from 1.01"),
        ("alpha = inf; beta = inf", "alpha: .*both"),
        ("model = 'recording-tail'", "trace: missing"),
        ("model = 'lognormal'; sigma = 1; trace = 'a.csv'", "trace: needs model recording"),
        ("coherence_time = 4", "coherence_time: .*its unit"),
    ],
)
def test_a_key_out_of_place_is_named(text, words):
    with pytest.raises(InputError, match=words):
        table_of(text)


def test_a_link_gives_any_model_its_pointing_error_but_only_gamma_gamma_its_shapes():
    table = table_of("model = 'lognormal'; sigma = 0.3")
    assert table.load(Path(), {"xi": 2.5})[0] == Lognormal(0.3, 2.5)
    with pytest.raises(ValueError, match="cn2 gives gamma-gamma"):
        table.check_link({"alpha": "cn2"})


def test_every_key_belongs_to_a_model_and_only_reading_keys_reach_the_reader():
    assert set(COMMON_KEYS).union(*MODEL_KEYS.values()) == set(ChannelTable.file_keys())
    table = table_of("trace = 'a.npy'; sample_rate = '1 kHz'; coherence_time = '4 ms'")
    assert table.reading_options() == {"sample_rate_hz": 1000}
    assert (table.kind, table.coherence_s) == ("recording", 0.004)


@pytest.fixture
def excerpt(tmp_path):
    """Ten seconds of a sine at 1 kHz, and what reads them with more keys."""
    np.save(tmp_path / "ramp.npy", 2 + np.sin(np.arange(10_000) / 15))
    whole = np.load(tmp_path / "ramp.npy")

    def read(**keys):
        table = {"trace": "ramp.npy", "sample_rate": "1 kHz"} | keys
        return ChannelTable.model_validate({k: v for k, v in table.items() if v}).read(tmp_path)

    return whole, read


def test_a_recording_is_cut_and_then_resampled(excerpt):
    whole, read = excerpt
    assert read(start="2 s", length="3 s").values.tolist() == whole[2000:5000].tolist()
    halved = read(start="1 s", resample="500 Hz")
    assert (halved.values.tolist(), halved.notes) == (whole[1000::2].tolist(), ())
    uneven = read(resample="873 Hz")
    assert (uneven.values.size, uneven.interval_s) == (8730, pytest.approx(1 / 873))
    assert uneven.values[873 * 9] == whole[9000]
    assert "ends at 10 s" in read(start="8 s", length="5 s").notes[0]
    assert "short ones are lost" in read(resample="40 Hz").notes[0]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"start": "10 s"}, "lasts 10 s"),
        ({"resample": "2 kHz"}, "1000 Hz"),
        ({"length": "1 s", "sample_rate": None}, "no time axis"),
    ],
)
def test_an_excerpt_that_the_recording_cannot_give_is_refused(excerpt, keys, cause):
    with pytest.raises(InputError, match=cause):
        excerpt[1](**keys)
