"""Stored payloads must stand for fresh ones."""

from collections import Counter

import numpy as np
import pytest

from fsoharq.core.modem import Code, transmit
from fsoharq.core.modem.frame import Payloads, data_places

FORM = Code(64).format(2)


def test_a_set_is_even_as_a_whole_and_its_payloads_vary_as_random_ones_do():
    sets = [Payloads(FORM, (0, 2), seed=3).draw(number) for number in range(25)]
    frames = np.array([[[transmit(FORM, one, v) for v in (0, 2)] for one in each] for each in sets])
    energy = np.square(frames[..., data_places(FORM)] - 1).mean(axis=-1)
    squares = np.linspace(-1, 1, 8) ** 2
    fresh = squares.std() / FORM.data_symbols**0.5
    assert energy.mean() == pytest.approx(squares.mean(), abs=0.03 * fresh)
    assert energy.std() == pytest.approx(fresh, rel=0.12)
    assert energy.mean(axis=1).std() < 0.25 * fresh / 16**0.5
    assert len(np.unique(np.concatenate(sets), axis=0)) == 25 * 16


@pytest.mark.parametrize("size", [1, 4, 16])
def test_each_payload_serves_as_many_packets_as_its_set_has_payloads(size):
    payloads = Payloads(FORM, (0,), seed=1, size=size)
    places = [payloads.place(packet) for packet in range(3 * size**2)]
    assert Counter(places) == {(n, place): size for n in range(3) for place in range(size)}
    assert [number for number, _ in places] == sorted(number for number, _ in places)
    assert payloads.draw(2).shape == (size, FORM.payload_bits)


def test_a_stratum_that_comes_round_regularly_meets_many_payloads():
    payloads = Payloads(FORM, (0,), seed=1)
    assert len({payloads.place(packet) for packet in range(0, 256, 16)}) > 6
