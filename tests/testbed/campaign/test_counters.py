"""The real iperf3 through the simulated modem, on light whose gaps are known."""

import socket
from contextlib import contextmanager

import numpy as np
import pytest

from fsoharq.drivers.sim import SimBench, SimConfig
from fsoharq.errors import InputError
from fsoharq.testbed.running.emulation import counters
from fsoharq.testbed.running.emulation.counters import CounterFailed, Iperf3, checked_counts


@contextmanager
def counting(port, seconds=1.0, relock_s=0.0):
    config = SimConfig(
        attenuator="keysight-33500b", modem_to=port, sensitivity_w=1e-3, relock_s=relock_s
    )
    with SimBench(config) as sim:
        sim.path.current.jump(0.1)  # 17 mW at the modem, and 0.08 mW with 5 V on the attenuator
        counter = Iperf3(f"127.0.0.1:{sim.modem.port}", seconds, 4e6, 500)
        try:
            yield sim, counter
        finally:
            counter.cancel()


@pytest.mark.parametrize(("relock_s", "share"), [(0.0, 0.2), (0.06, 0.5)])
def test_the_loss_is_the_faint_time_and_the_time_to_lock_again(iperf3_port, relock_s, share):
    with counting(iperf3_port, relock_s=relock_s) as (sim, counter):
        counter.start()
        sim.path.voltage.follow(np.array([0.0, 5, 0, 0, 0]), 25)
        sent, lost = counter.stop()
        assert lost == pytest.approx(sim.modem.dropped, abs=21)
    assert sent == pytest.approx(1000, abs=100)
    assert lost / sent == pytest.approx(share, abs=0.08)


def test_datagrams_after_the_last_that_arrived_are_lost_too(iperf3_port):
    """iperf3's own count of this test is none lost."""
    with counting(iperf3_port, 0.5) as (sim, counter):
        counter.start()
        sim.path.blocked = True
        sent, lost = counter.stop()
        assert lost == pytest.approx(sim.modem.dropped, abs=5)
    assert lost > 0.7 * sent


def test_a_clear_link_loses_nothing(iperf3_port):
    with counting(iperf3_port, 0.2) as (_, counter):
        counter.start()
        sent, lost = counter.stop()
    assert (sent > 100, lost) == (True, 0)


def test_a_server_that_is_not_there_is_named(iperf3_port, monkeypatch):
    monkeypatch.setattr(counters, "_RETRY_S", 0.0)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unheard.getsockname()[1]}"
        with pytest.raises(CounterFailed, match=f"{address}.*refused"):
            Iperf3(address, 1, 1e6, 500).start()


@pytest.mark.parametrize("address", ["", "-R", "a b", "host:0", "host:70000", "host:port"])
def test_what_is_no_address_is_refused(address):
    with pytest.raises(InputError, match="HOST"):
        Iperf3(address, 1, 1e6, 500)


@pytest.mark.parametrize(
    "counts", [None, 5, (1,), (1, 2), (5, -1), (5, 0.5), ("5", "1"), (np.nan, 0), (np.inf, 0)]
)
def test_what_is_no_count_is_refused(counts):
    with pytest.raises(CounterFailed, match="two whole numbers"):
        checked_counts(counts)


def test_counts_may_be_any_whole_numbers():
    assert checked_counts(np.array([1e6, 3.0])) == (1_000_000, 3)
