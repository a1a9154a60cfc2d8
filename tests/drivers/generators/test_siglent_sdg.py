"""A Siglent, which reports no error, judged by the volts that truly reach its load."""

import random
from functools import partial

import numpy as np
import pytest
from instruments import WAVELENGTH_M, opened, scripted, tell

from fsoharq.drivers.generators.siglent_sdg import SiglentSdg
from fsoharq.drivers.transport.retry import Retry
from fsoharq.errors import InputError, InstrumentError
from fsoharq.testbed.operations.one_instrument import rehearse_instrument

DRIVER = "siglent-sdg"
# The first has line feeds among its bytes, and its last byte is one.
WAVEFORMS_V = [
    0.5 + 0.498 * np.array([-32767, 32767, 0x0A0D, 0x3B0A, 0, 10, 13, 0x0A0A]) / 32767,
    np.linspace(0.7, 0.95, 300),
]


def test_the_twin_clamps_and_ignores_in_silence_as_a_real_one_was_measured_to():
    with opened("generator", DRIVER) as (bench, twin, _):

        def after(*commands, ask="C1:BSWV?"):
            for command in commands:
                assert tell(twin, command) == ""
            assert tell(twin, "SYST:ERR?") == "+0, No error"
            return tell(twin, ask)

        assert ",AMP,20V,OFST,0V," in after("C1:BSWV WVTP,ARB,AMP,31", "C1:BSWV OFST,3")
        assert ",AMP,0.002V,OFST,9.999V," in after("C1:BSWV AMP,0", "C1:BSWV OFST,11")
        assert ",AMP,0.5V,OFST,0.15V," in after("C1:BSWV OFST,0.3,AMP,1", "C1:OUTP LOAD,50")
        assert after("C1:BSWV WVTP,DC,AMP,3") == "C1:BSWV WVTP,DC,OFST,0V"
        assert after("C1:SRATE VALUE,5000", ask="C1:SRATE?") == "C1:SRATE MODE,DDS"
        assert after("C1:SRATE MODE,TARB,VALUE,2E8", ask="C1:SRATE?").endswith(",75000000Sa/s")
        assert after("C1:ARWV NAME,unknown", ask="C1:ARWV?").endswith("NAME,StairUp")
        after("C1:BSWV WVTP,DC,OFST,0.2", "C1:OUTP ON,PLRT,INVT")
        assert bench.path.modulator.volts == pytest.approx([-0.4])


def test_the_driver_takes_later_firmwares_replies_and_touches_only_its_channel():
    identity = ("*IDN?", "Siglent Technologies,SDG2122X,SDG2XFBX7R0001,2.01.01.38R4")
    exchange = [
        *(identity, identity, ("*OPC?", "1")),
        ("C2:OUTP OFF", None),
        ("C2:OUTP?", "C2:OUTP OFF,LOAD,50,POWERON_STATE,OFF,PLRT,NOR"),
        ("C2:SYNC?", "C2:SYNC OFF,TYPE,CH1"),
        ("C2:SYNC ON", None),
        *[("C2:SYNC?", "C2:SYNC ON,TYPE,CH1")] * 2,
        ("C2:SYNC ON,TYPE,CH2", None),
        ("C2:SYNC?", "C2:SYNC ON,TYPE,CH2"),
    ]
    with scripted(SiglentSdg, exchange, channel=2) as generator:
        generator.switch_off()
        generator.mark_periods()


@pytest.mark.parametrize("seed", range(6))
def test_waveforms_reach_the_modulator_whatever_state_it_was_left_in(seed):
    with opened("generator", DRIVER, seed=seed, left_over=True) as (bench, twin, generator):
        generator.prepare()
        assert not twin.on
        twin.peak_v = 0.0
        generator.load(WAVEFORMS_V, 2e6)
        for index in (0, 1, 0):
            generator.play(index)
            assert bench.path.modulator.volts == pytest.approx(WAVEFORMS_V[index], abs=1e-4)
            assert twin.state["rate"] == 2e6
            generator.hold(0.9)
            assert bench.path.modulator.volts == pytest.approx([0.9])
        assert (twin.uploads, twin.peak_v) == (2, pytest.approx(0.998, abs=1e-4))


@pytest.mark.parametrize("role", ["generator", "attenuator"])
def test_no_ignored_command_or_passing_fault_leaves_a_wrong_or_excessive_voltage(role):
    options = {"max_voltage": 5} if role == "attenuator" else {}
    with opened(role, DRIVER, options, timeout_s=0.3) as (_, twin, generator):
        given = []
        twin.deliver = lambda volts, rate_hz: given.append(volts)
        retry, draw = Retry(lambda _: None, lambda _: None), random.Random(0)
        top_v = generator.span_v[1]
        for turn in range(60):
            waveforms_v = [
                np.roll(round(top_v) * each * 0.99 + 0.001, turn) for each in WAVEFORMS_V
            ]
            fault = "ignored" if turn % 2 else draw.choice(["garbled", "cut", "drop"])
            twin.inject(fault, after=turn // 2)
            retry(generator, partial(generator.load, waveforms_v, 1e6 + 100 * turn))
            for index in (0, 1):
                retry(generator, lambda: generator.hold(top_v))
                assert given[-1] == pytest.approx([top_v])
                retry(generator, lambda index=index: generator.play(index))
                assert given[-1] == pytest.approx(waveforms_v[index], abs=2e-4)
        assert retry.faults > 30
        assert twin.peak_v <= top_v + 2e-4


def test_an_upload_that_is_not_stored_is_noticed_though_an_older_one_is_as_long():
    with opened("generator", DRIVER) as (_, twin, generator):
        generator.load(WAVEFORMS_V[1:], 1e6)
        twin.memory_full = True
        with pytest.raises(InstrumentError, match="not stored"):
            generator.load([WAVEFORMS_V[1][::-1]], 1e6)


def test_a_rate_that_it_clamps_is_an_error_before_the_output_comes_on():
    with opened("generator", DRIVER) as (_, twin, generator):
        generator.load(WAVEFORMS_V, 8e7)
        with pytest.raises(InstrumentError, match="sample rate"):
            generator.play(1)
        assert not twin.on


def test_an_attenuator_whose_range_could_not_be_held_is_refused():
    with pytest.raises(InputError, match="max_voltage may be at most"):
        opened("attenuator", DRIVER, {"max_voltage": 7}).__enter__()


def test_a_changed_load_is_seen_before_a_voltage_is_sent_that_it_would_double():
    with opened("attenuator", DRIVER, {"max_voltage": 5}) as (bench, twin, attenuator):
        attenuator.prepare(WAVELENGTH_M)
        tell(twin, "C1:OUTP LOAD,50")
        with pytest.raises(InstrumentError, match="load"):
            attenuator.hold(4.0)
        attenuator.hold(4.0)
        assert (bench.path.voltage.target, twin.peak_v) == pytest.approx((4, 4.998))


def test_a_rehearsal_finds_the_key_for_a_query_that_it_lacks():
    with opened("generator", DRIVER, timeout_s=0.05) as (_, twin, generator):
        twin.model = "SDG1032X"  # whose memory is small
        twin.lack("C1:CMBN")
        findings = rehearse_instrument(generator.connection)
    assert {"generator": {"skip": ["C1:CMBN"]}} in [each.fix for each in findings]
