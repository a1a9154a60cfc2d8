"""Experiment and bench files: what they mean, and what is said of a mistake."""

import math
from pathlib import Path

import pytest

from fsoharq.errors import InputError
from fsoharq.testbed import load_bench, load_experiment, parse_bench, parse_experiment, plan
from fsoharq.testbed.settings import units
from fsoharq.testbed.settings.presets import PRESETS

EXAMPLES = Path(__file__).parents[3] / "examples"
BENCH = (EXAMPLES / "bench.toml").read_text(encoding="utf-8")
LINK = '[link]\ndistance = "4 km"\nwavelength = "1550 nm"\ncn2 = 1.7e-14\naperture = "1 µm"\n'


@pytest.mark.parametrize(
    ("text", "watts"),
    [
        *((text, 0.2) for text in ("200 mW", "200mW", "0.2 W", " .2W ", "2e2 mW", "200\u00a0mW")),
        *((f"200000 {micro}W", 0.2) for micro in "uµμ"),
        ("23 dBm", pytest.approx(0.19952623)),
        ("−30 dBm", pytest.approx(1e-6)),
        ("350 mW", 0.35),
        ("200 MW", 2e8),
    ],
)
def test_powers_as_people_type_them(text, watts):
    assert units.parse(text, "W") == watts


@pytest.mark.parametrize("page", ["utf-8", "cp932", "gbk", "cp949", "cp950", "cp1253", "cp850"])
def test_micro_from_any_code_page_is_understood_on_a_western_pc(page):
    micro = ("µ" if page == "cp850" else "μ").encode(page).decode("cp1252")
    assert units.parse(f"5 {micro}W", "W") == 5e-6


@pytest.mark.parametrize(("text", "seconds"), [("2 min", 120), ("1.5h", 5400), ("3 seconds", 3)])
def test_a_time_may_be_in_minutes_or_hours(text, seconds):
    assert (
        load_experiment({"channel": {"coherence_time": text}}).tables.channel.coherence_s == seconds
    )
    with pytest.raises(InputError, match="with its unit"):
        units.parse(text, "m")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[chanel]", "chanel: unknown.*mean channel"),
        ("[power]\naverge = '1 W'", "power.averge: unknown.*mean average"),
        ("rate = 2", "rate: unknown key"),
        ("power = 3", "power: expected a table"),
        *(
            (f"[power]\npeak = {value}", "power.peak: expected")
            for value in (
                *(
                    "350",
                    "'350'",
                    "'350 mA'",
                    "'350 MW'",
                    "'350 mw'",
                    "'-1 mW'",
                    "'0 W'",
                    "'nan W'",
                ),
                *("'1e999 W'", "'9999 dBm'", "'1,5 mW'", "'2 3 mW'", "true", "['1 W']", "'3 dB'"),
            )
        ),
        *(
            (f"[channel]\nalpha = {value}", "channel.alpha")
            for value in ("nan", "-inf", -1, 0, "true")
        ),
        ("[channel]\nxi = nan", "channel.xi"),
        ("[channel]\nsnr_db = [60, inf]", "channel.snr_db"),
        ("[channel]\nsnr_db = []", "channel.snr_db: expected at least one"),
        ("[channel]\nsnr_db = [60, 60]", "twice"),
        ("[channel]\ntrace = 'a.csv'\nbeta = 2", "channel.beta"),
        ("[channel]\ncolumn = 'CH1'", "channel.column.*no trace"),
        ("[harq]\nrounds = 33", "harq.rounds: .* 1 to 32"),
        ("[harq]\nrounds = 2.5", "harq.rounds"),
        ("[harq]\nscheme = 'chase'", "harq.scheme: .* cc, ir"),
        ("[run]\npackets = 1e12", "run.packets"),
        ("[run]\nprecision = 0.05", "run.precision"),
        ("[run]\nseed = -1", "run.seed"),
        ("[power]\nmethod = 'fixed'", "power.levels"),
        ("[power]\nlevels = ['1 mW']", "power.levels: applies only"),
        ("[power]\nmethod = 'fixed'\nlevels = ['351 mW']", "power.levels.*peak"),
        ("[power]\nmethod = 'fixed'\nlevels = ['1 mW']\n[harq]\nrounds = 2", "expected 2, one a"),
        (
            f"[channel]\nsnr_db = {list(range(100))}\n[harq]\nrate = {list(range(1, 22))}",
            "2,100 points",
        ),
        (LINK + "[channel]\nalpha = 2", "channel.alpha: link.cn2"),
        (LINK + "jitter = '1 cm'", "link.beam_radius: missing"),
        (LINK + "visibility = '1 km'", "link.visibility: .*without noise"),
        (LINK + "visibility = '1 km'\nattenuation = '1 dB/km'", "one or the other"),
        ("[power]\npeak = 350 mW", "line 2.*quotes"),
    ],
)
def test_a_bad_experiment_names_its_key(text, words):
    with pytest.raises(InputError, match=words):
        parse_experiment(text)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('max_current = "600 mA"', "", "laser.max_current: missing"),
        ("max_current", "max_curent", "did you mean max_current"),
        ('"600 mA"', '"600 mW"', "laser.max_current: expected"),
        ('max_input = "23 dBm"', "", "attenuator.max_input: missing"),
        ("thorlabs-pm100", "thorlabs-pm10", "thorlabs-pm100"),
        ("thorlabs-itc4000", "thorlabs-pm100", "laser"),
        ("[detector]", "[detector]\ncolour = 3", "colour"),
        ("= 0.5 ", "= 0 ", "power_scale"),
        ("[attenuator]", "[fading]\ncoherence_time = '1 s'\n[attenuator]", "fading"),
    ],
)
def test_a_bad_bench_names_its_key(old, new, words):
    with pytest.raises(InputError, match=words):
        parse_bench(BENCH.replace(old, new))


def test_the_detectors_limit_is_taken_back_through_the_path():
    bench = parse_bench(BENCH.replace('"500 mW"', '"10 mW"').replace("3.2 dB", "10 dB"))
    assert bench.limits().max_power_w == pytest.approx(0.1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_saved_by_notepad(tmp_path, encoding):
    path = tmp_path / "file.toml"
    path.write_text('[power]\npeak = "350000 µW"\n', encoding=encoding, newline="\r\n")
    assert load_experiment(path).tables.power.peak_w == 0.35
    path.write_text(BENCH, encoding=encoding, newline="\r\n")
    assert load_bench(path).tables == parse_bench(BENCH).tables


def test_lists_make_every_combination():
    text = "[channel]\nsnr_db = [50, 60]\n[harq]\nrounds = [1, 2]\n[power]\nmethod = 'equal'"
    found = [(each.scenario.snr_db, each.powers_w) for each in plan(parse_experiment(text))]
    assert found == [(50, (0.2,)), (60, (0.2,)), (50, (0.1, 0.1)), (60, (0.1, 0.1))]


def test_a_link_may_set_the_turbulence_alone():
    text = LINK + 'wave = "spherical"\n[channel]\nxi = inf\n[power]\nmethod = "equal"'
    scenario = plan(parse_experiment(text))[0].scenario
    channel = scenario.channel
    assert (channel.alpha, channel.beta) == pytest.approx((2.2965, 1.8219), abs=1e-4)
    assert (channel.xi, scenario.snr_db) == (math.inf, 60)


def test_a_links_loss_is_in_optical_db():
    text = (EXAMPLES / "link.toml").read_text().replace('visibility = "20 km"', "{}")
    clear, hazy = (
        parse_experiment(text.format(key)).tables.link.derived()["snr_db"]
        for key in ("", 'attenuation = "0.5 dB/km"')
    )
    assert clear - hazy == pytest.approx(2 * 0.5 * 4)


def test_the_example_sweeps_are_the_presets():
    files = [
        *EXAMPLES.glob("fig*.toml"),
        *(EXAMPLES / f"{name}.toml" for name in ("methods", "coded", "wait")),
        *(EXAMPLES / f"{name}.toml" for name in ("feedback", "real-time")),
    ]
    assert {load_experiment(path).text for path in files} <= set(PRESETS.values())


def test_a_link_may_set_the_snr_of_a_recording():
    link = "aperture = '2 cm'\nbeam_radius = '1 m'\nresponsivity = '1 A/W'\nnoise = '100 nA'"
    tables = parse_experiment(f"[channel]\ntrace = 'a.csv'\n[link]\n{link}").tables
    # The aperture takes 2·(1 cm/1 m)² of the beam.
    assert tables.link.derived()["snr_db"] == pytest.approx(20 * math.log10(2e-4 / 1e-7), abs=0.01)


@pytest.mark.parametrize(("sign", "name"), [("\xa0", "no-break space"), ("\u200b", "zero width")])
def test_an_invisible_character_is_named(tmp_path, sign, name):
    (tmp_path / "e.toml").write_text(f"[harq]\nrate ={sign}2\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"line 2.*invisible {name}"):
        load_experiment(tmp_path / "e.toml")


@pytest.mark.parametrize("saved", [b"", b"\xef\xbb\xbf", b" \r\n\r\n", b"\xff\xfe", bytes(64)])
def test_an_empty_experiment_file_is_not_the_default_experiment(tmp_path, saved):
    (path := tmp_path / "night.toml").write_bytes(saved)
    with pytest.raises(InputError, match="is empty"):
        load_experiment(path)


@pytest.mark.parametrize("parse", [parse_experiment, parse_bench])
@pytest.mark.parametrize("line", ["{}b = 1", "[{}b]", "x = {{ y = 1, {}b = 1 }}"])
@pytest.mark.parametrize("part", ["a.", '"a" . ', "'a'."])
def test_a_key_of_very_many_parts_is_refused_unparsed(parse, line, part):
    with pytest.raises(InputError, match=r"line 2 has over \d+ parts"):
        parse("\n" + line.format(part * 200_000))


def test_dots_in_a_value_are_not_parts_of_a_key():
    text = f'channel.snr_db = {[db + 0.5 for db in range(60)]}\nrun.notes = "{"a." * 99}"'
    assert len(parse_experiment(text).tables.channel.snr_db) == 60


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('harq.rate = "1.5"', "without quotes"),
        ('power.holdout = "yes"', "true or false"),
        ("run.name = 7", "text in quotes"),
        ("```toml\n[run]\n```", "```"),
        ("\n\npower.peak = 350 mW", "power.peak = 350 mW"),
        (f'power.peak = "{"1" * 100_000}"', "power.peak"),
    ],
    ids=lambda text: text[:20],
)
def test_a_slip_in_typing_is_named_briefly(text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        parse_experiment(text)
    assert len(str(caught.value)) < 500


def test_a_keyword_may_be_typed_in_full_width_letters():
    assert parse_experiment('harq.scheme = "ＩＲ"').tables.harq.scheme == ("ir",)
    listed = load_experiment(
        {"channel": {"model": ["ｌｏｇｎｏｒｍａｌ", "gamma-gamma"], "sigma": 1}}
    )
    assert [each.tables.channel.sigma for each in listed.variants()] == [1, None]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[run]\nack_loss = 0.1", r"run.ack_loss.*\[harq\]"),
        ("[harq]\ntarget_outage = 0.1", r"harq.target_outage.*\[power\]"),
        (
            "channel.alpha = [2, 3]\nchannel.beta = 2\n"
            "run.together = ['channel.alpha', 'channel.beta']",
            "channel.beta is not a list",
        ),
    ],
)
def test_a_key_in_the_wrong_table_or_with_no_list_is_told_so(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_experiment(text)
