"""Wires and replies as people have them. None of it may let a garbled reply become a value."""

import sys
import time
from contextlib import closing, contextmanager, suppress

import pytest
from buses import terminal
from instruments import WAVELENGTH_M, example_options, opened, scripted, shine

from fsoharq.drivers.generic import GenericAttenuator, GenericDetector, GenericLaser
from fsoharq.drivers.registry import open_instrument
from fsoharq.drivers.roles import Connection
from fsoharq.drivers.sim import SimBench
from fsoharq.drivers.sim.wire.protocols import ClientStream, TcpServer
from fsoharq.errors import InstrumentError

OK = '0,"No error"'
needs_a_terminal = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ptys")


def quirky(greeting=b"", echo=False, prompt=b"", late_padding=b""):
    class Server(TcpServer):
        def serve_client(self, client):
            conversation = ClientStream(self._twin)
            client.sendall(greeting + prompt)
            for line in client.makefile("rb"):
                reply = conversation.answer(line)
                client.sendall(line.replace(b"\n", b"\r\n") * echo + reply + prompt)
                if reply and late_padding:
                    time.sleep(0.003)
                    client.sendall(late_padding)

    return Server


def reads_right(bench, meter):
    meter.prepare(WAVELENGTH_M)
    for attenuation_db in (3, 9, 20):
        shine(bench, attenuation_db=attenuation_db)
        assert meter.read() == pytest.approx(bench.path.received_w(), rel=0.02)
        if attenuation_db == 9:
            meter.recover()


@pytest.mark.parametrize("driver", ["thorlabs-pm100", "scpi"])
@pytest.mark.parametrize(
    "quirk",
    [
        {"greeting": b"Welcome to the instrument server\r\n"},
        {"greeting": b"Acme, Inc., PM100 gateway\r\nType HELP for more help\r\n\r\n"},
        {"greeting": b"220\r\n"},
        {"greeting": b"\xff\xfb\x01Ready: "},
        {"greeting": b"Hello "},
        {"late_padding": b"\0"},
        {"late_padding": b"\0\0\0"},
    ],
    ids=repr,
)
def test_greetings_and_padding(monkeypatch, driver, quirk):
    monkeypatch.setattr("fsoharq.drivers.sim.bench.serve", quirky(**quirk))
    with opened("detector", driver) as (bench, _, meter):
        reads_right(bench, meter)


@pytest.mark.parametrize("chain", [True, False])
@pytest.mark.parametrize(
    ("echo", "prompt"),
    [(True, b"SCPI> "), (True, b">"), (True, b"\r\n$ "), (True, b""), (False, b"SCPI> ")],
)
def test_an_echo_and_a_prompt(monkeypatch, chain, echo, prompt):
    server = quirky(b"Welcome to the SCPI port\r\n", echo, prompt)
    monkeypatch.setattr("fsoharq.drivers.sim.bench.serve", server)
    with opened("detector", "scpi", {"chain": chain}) as (bench, _, meter):
        reads_right(bench, meter)


def test_a_scope_that_echoes_is_told_so(monkeypatch):
    monkeypatch.setattr("fsoharq.drivers.sim.bench.serve", quirky(echo=True))
    with (
        opened("detector", "keysight-infiniivision") as (_, _, scope),
        pytest.raises(InstrumentError, match="Switch its echo off"),
    ):
        scope.prepare(WAVELENGTH_M)


@pytest.mark.parametrize("transport", ["socket", "vxi11", "hislip"])
@pytest.mark.parametrize("ending", [b"\n", b"\n\0"])
def test_a_nul_after_a_reply_is_dropped_but_one_in_it_is_not(transport, ending):
    with opened("detector", "scpi", transport=transport) as (bench, twin, meter):
        twin.ending = ending
        reads_right(bench, meter)
        twin.faults.garble = lambda body: b"\0" + body[1:]  # "2.5E-03" would read as ".5E-03"
        twin.inject("garbled")
        with pytest.raises(InstrumentError, match="unexpected reply"):
            meter.read()
        reads_right(bench, meter)


@contextmanager
def on_a_port(ending, options):
    """A meter on a pty, and all that it was sent."""
    bench, sent = SimBench(), bytearray()
    bench.detector.ending = ending
    conversation = ClientStream(bench.detector)

    def answer(data):
        sent.extend(data)
        return conversation.answer(data)

    with terminal(answer) as port:
        options = example_options("detector") | options
        timeout_s = options.pop("timeout_s", 10)
        connection = Connection("detector", "scpi", f"asrl{port}::instr", timeout_s, options)
        with closing(open_instrument(connection)) as meter:
            yield bench, meter, sent


@needs_a_terminal
@pytest.mark.parametrize(("name", "ending"), [("CR", b"\r"), ("CRLF", b"\r\n"), ("LF", b"\n")])
def test_line_endings(name, ending):
    with on_a_port(ending, {"send_ending": name, "reply_ending": name}) as (bench, meter, sent):
        reads_right(bench, meter)
    assert sent.startswith(ending + b"*IDN?" + ending + b"*IDN?")


@needs_a_terminal
def test_a_reply_that_ends_in_cr_names_the_key():
    with pytest.raises(InstrumentError, match='reply_ending = "CR"'):
        on_a_port(b"\r", {"timeout_s": 1}).__enter__()


@needs_a_terminal
def test_serial_settings_reach_the_port():
    import termios

    options = {"baud": 19200, "stop_bits": 2, "flow_control": "xon-xoff"}
    with on_a_port(b"\n\0", options) as (bench, meter, _):
        reads_right(bench, meter)
        inputs, _, control, _, speed, *_ = termios.tcgetattr(meter.link._port.fd)
    assert (speed, control & termios.CSTOPB) == (termios.B19200, termios.CSTOPB)
    assert inputs & termios.IXON


class Simple(GenericDetector):
    """Answers each reading from `replies`, and after those with `usual`."""

    replies, usual = (), ""

    def recover(self):
        self._in_step = True

    def begin(self, message):
        self.replies = list(self.replies)
        reply = self.replies.pop(0) if self.replies else self.usual
        self.link._unread = reply.encode("latin-1") + b"\n"


@contextmanager
def simple_meter(usual, unit="W"):
    with scripted(Simple, [], model="x", read="READ?", unit=unit) as meter:
        meter.usual = f"{usual};{OK}"
        yield meter


@pytest.mark.parametrize(
    ("reply", "unit", "value"),
    [
        ("0.001 uW", "W", 1e-9),
        ("0.001 uW", "mW", 1e-9),
        ("2.5\xb5W", "W", 2.5e-6),
        ("2.5 \xc2\xb5W", "W", 2.5e-6),
        ("1.5MW", "W", 1.5e-3),
        ("-30 dBm", "W", 1e-6),
        ("3 nW", "dBm", 3e-9),
        (":READ 1.0E-9", "W", 1e-9),
        (":READ -20", "dBm", 1e-5),
        ("SCPI> POW=12 mV", "V", 0.012),
        ("+1.2E+00 VDC", "V", 1.2),
    ],
)
def test_a_reply_with_its_unit_or_header(reply, unit, value):
    with simple_meter(reply, unit) as meter:
        assert [meter.read(), meter.read()] == pytest.approx([value] * 2, rel=1e-12, abs=0)


@pytest.mark.parametrize("reply", ["1 V", "1 dB", "1.0E", "1 uX", "1 2", "1 W W", "200 dBm", "W"])
def test_a_unit_that_is_not_a_power_is_refused(reply):
    with simple_meter(reply) as meter, pytest.raises(InstrumentError):
        meter.read()


@pytest.mark.parametrize("reply", ["12.25", "0.125 uW", ":READ 1.25E-9", "> 31.5 mW"])
@pytest.mark.parametrize("heard_before", [False, True])
def test_noise_in_any_place_gives_a_fault_or_the_true_value(reply, heard_before):
    """But for a byte that makes another valid number, or another prefix."""
    with simple_meter(reply) as meter:
        true = meter.read()
    whole = f"{reply};{OK}"
    spoilt = [whole[:at] for at in range(1, len(whole) - len(OK))]
    for noise in "\0\x7f\xb7\xff~?>:;=WVAx":
        spoilt += [whole[:at] + noise + whole[at + 1 :] for at in range(len(reply))]
    for text in spoilt:
        with simple_meter(reply) as meter:
            if heard_before:
                meter.read()
            meter.replies = [text]
            with suppress(InstrumentError):
                assert meter.read() == true, text


def test_a_unit_that_goes_missing_is_a_cut_however_often():
    with simple_meter("0.5 uW") as meter:
        meter.read()
        meter.usual = f"0.5;{OK}"
        with pytest.raises(InstrumentError, match="garbled"):
            meter.read()


def test_read_backs_with_headers_and_units():
    error = f":SYST:ERR {OK}"
    opening = [*[("*IDN?", "*IDN Acme,X1,7,1")] * 2, *[("SYST:ERR?", error)] * 2]
    options = example_options("laser") | {"model": "X1"}
    status = [":SOUR:CURR 250 mA", ":OUTP ON", ":OUTP:PROT:INTL:TRIP 0"]
    queries = ["SOUR:CURR?", "OUTP?", "OUTP:PROT:INTL:TRIP?"]
    chain = (";:".join(["SOUR:CURR 0.25", *queries, "SYST:ERR?"]), ";".join([*status, error]))
    again = [(f"{q};:SYST:ERR?", f"{r};{error}") for q, r in zip(queries, status, strict=True)]
    with scripted(GenericLaser, [*opening, chain, *again, chain], **options) as laser:
        for _ in range(2):
            assert laser.set_current(0.25).on
    options = example_options("attenuator") | {"model": "X1"}
    refused = ("INP:ATT 3;:INP:ATT?;:OUTP?;:SYST:ERR?", '9 dB;1;:SYST:ERR -222,"Range"')
    with (
        scripted(GenericAttenuator, [*opening, refused], **options) as attenuator,
        pytest.raises(InstrumentError, match="-222"),
    ):
        attenuator.set_attenuation(3)
