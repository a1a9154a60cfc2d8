"""The code against reference codewords, the standard's own rules, and a known error rate."""

import numpy as np
import pytest
from reference_values import rows

from fsoharq.core.modem import Ldpc
from fsoharq.core.modem.frame import attach_crc, check_crc, crc
from fsoharq.errors import InputError

SIZES = sorted(a << j for a in (2, 3, 5, 7, 9, 11, 13, 15) for j in range(8) if a << j <= 384)


def from_hex(text, count):
    return np.unpackbits(np.frombuffer(bytes.fromhex(text), np.uint8))[:count]


@pytest.mark.parametrize("row", rows("nr_codewords"), ids=lambda row: f"{row['k']}-{row['n']}")
def test_reference_codewords(row):
    code = Ldpc(int(row["k"]), int(row["n"]))
    message, word = from_hex(row["message"], code.k), from_hex(row["codeword"], code.n)
    assert np.array_equal(code.encode(message), word)
    assert np.array_equal(code.decode(np.where(word, -np.inf, np.inf)), message)


def test_every_lifting_size_meets_every_check():
    rng, met = np.random.default_rng(0), set()
    codes = [Ldpc(22 * z - 1, 25 * z) for z in SIZES]
    codes += [Ldpc(columns * z, 50 * z) for z in SIZES for columns in (6, 8, 10)]
    for graph in (code.graph for code in codes):
        word = graph.complete(rng.integers(0, 2, (graph.k, 1), np.uint8))
        assert not any((word[row].sum(axis=0) % 2).any() for row in graph.rows)
        met.add((graph.base, graph.z))
    assert met == {(2, z) for z in SIZES} | {(1, z) for z in SIZES if z > 13}


@pytest.mark.parametrize(
    ("k", "n", "base", "z"),
    [(192, 200, 2, 32), (193, 210, 2, 26), (292, 320, 2, 40), (293, 320, 1, 14), (561, 1200, 2, 64),
     (641, 1300, 2, 72), (670, 1000, 2, 72), (671, 1000, 1, 32), (3824, 8000, 2, 384),
     (3825, 8000, 1, 176), (3840, 15360, 2, 384)],
)  # fmt: skip
def test_the_choice_of_graph(k, n, base, z):
    assert (Ldpc(k, n).graph.base, Ldpc(k, n).graph.z) == (base, z)


@pytest.mark.parametrize(("code_rate", "differing"), [(0.5, (3825, 3840)), (0.75, (293, 316))])
def test_where_the_graph_is_not_that_of_the_standards_payload(code_rate, differing):
    """As the manual lists them. Graph 2 holds no more than 3840 bits."""

    def standards(payload):
        return 2 if payload <= 292 or (payload <= 3824 and code_rate <= 0.67) else 1

    sizes = [*range(280, 330), *range(3815, 3841)]
    found = [k for k in sizes if Ldpc(k, round(k / code_rate)).graph.base != standards(k - 24)]
    assert found == list(range(differing[0], differing[1] + 1))


@pytest.mark.parametrize(
    ("k", "n", "z", "columns", "starts"),
    [(1000, 1300, 48, 22, (0, 17, 33, 56)), (500, 4000, 64, 10, (0, 13, 25, 43))],
)
def test_versions_follow_the_standards_bit_selection(k, n, z, columns, starts):
    code, message = Ldpc(k, n), np.random.default_rng(1).integers(0, 2, k, np.uint8)
    buffer = code.graph.complete(message[:, None])[:, 0].tolist()
    buffer[k : columns * z] = [None] * (columns * z - k)
    del buffer[: 2 * z]
    assert len(buffer) == z * (66 if columns == 22 else 50)
    for rv, start in enumerate(starts):
        sent = [bit for bit in (3 * buffer)[start * z :] if bit is not None]
        assert code.encode(message, rv).tolist() == sent[:n]


def test_the_error_rate_and_that_a_batch_decodes_as_its_words_do():
    rng, code, snr = np.random.default_rng(2), Ldpc(512, 1024), 10**0.15
    messages = rng.integers(0, 2, (10, 100, 512))
    received = 2.0 * code.encode(messages) + rng.normal(0, snr**-0.5, (10, 100, 1024))
    llr = 2 * snr * (1 - received)
    decoded = code.decode(llr)
    failed = (decoded != messages).any(axis=-1)
    assert 0.005 < failed.mean() <= 0.04
    assert all(map(np.array_equal, map(code.decode, llr[failed]), decoded[failed]))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Ldpc(8449, 20000), "k must"),
        (lambda: Ldpc(100, 99), "n must"),
        (lambda: Ldpc(4000, 16000), "at most 3840 bits"),
        (lambda: Ldpc(64, 128).encode(np.ones(63)), "64 values"),
        (lambda: Ldpc(64, 128).encode(np.full(64, 2)), "zeros and ones"),
        (lambda: Ldpc(64, 128).encode(np.ones(64), rv=4), "rv must"),
        (lambda: Ldpc(64, 128).decode(np.full(128, np.nan)), "NaN"),
        (lambda: Ldpc(64, 128).decode("soft"), "real numbers"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_the_crc_has_the_catalogued_check_value():
    digits = np.unpackbits(np.frombuffer(b"123456789", np.uint8))
    assert np.packbits(crc(digits)).tobytes().hex() == "cde703"  # CRC-24/LTE-A


def test_a_wrong_bit_fails_the_crc():
    payload = np.random.default_rng(3).integers(0, 2, 76, np.uint8)
    word = attach_crc(payload)
    assert np.array_equal(check_crc(word)[0], payload)
    assert check_crc(word)[1]
    assert not any(check_crc(word ^ flip)[1] for flip in np.eye(100, dtype=np.uint8))


def test_zeros_fail_the_crc_at_every_length():
    plain, remainder = check_crc(np.zeros(8448 + 24, np.uint8))[0], 0
    for length, bit in enumerate(plain.tolist(), 1):  # long division, a bit at a time
        remainder = remainder << 1 | bit
        remainder ^= 0x1864CFB if remainder >> 24 else 0
        assert remainder or length < 24
    assert not check_crc(np.zeros(1024, np.uint8))[1]
