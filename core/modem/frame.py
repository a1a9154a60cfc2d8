"""The transmitter: payloads, their CRC-24 and scrambler, Gray PAM, and one round's frame.

The PAM has a mean of 1, and follows the bit interleaver of TS 38.212, 5.4.2.2.
The interleaver cuts a codeword into log2 M runs. The first run gives each symbol its most reliable
bit, and the last its least.
"""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import cycle

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import InputError
from ..checks import Floats, one_of, whole
from .code import CRC_BITS, GUARD, Format
from .ldpc import Bits, Indices, checked_bits

VERSIONS = {"cc": (0,), "ir": (0, 2, 3, 1), "arq": (0,)}
"""The redundancy versions that each scheme sends, over and over."""

_POLYNOMIAL = 0x1864CFB  # CRC24A of TS 38.212, 5.1

SET_SIZE = 16
_CANDIDATES, _SWAPS = 256, 8


def versions(scheme: str, powers_w: Iterable[float]) -> tuple[int | None, ...]:
    """Give the redundancy version of each round.

    A zero-power round uses up no version, so the first transmitted one always carries version 0,
    which alone is sure to decode by itself.

    Parameters
    ----------
    scheme
        "cc", "ir" or "arq".
    powers_w
        One power a round, in watts.

    Returns
    -------
    tuple
        A version for each round, and None for a zero-power one.
    """
    one_of("scheme", scheme, VERSIONS)
    order = cycle(VERSIONS[scheme])
    return tuple(next(order) if power > 0 else None for power in powers_w)


def transmit(form: Format, payload: ArrayLike, version: int = 0) -> Floats:
    """Encode and modulate a payload.

    Parameters
    ----------
    form
        The frame's layout.
    payload
        `form.payload_bits` zeros and ones.
    version
        The redundancy version, from 0 to 3.

    Returns
    -------
    ndarray
        The frame's levels, one a symbol, from 0 to 2 with a mean of about 1.

    Examples
    --------
    >>> import numpy as np
    >>> from fsoharq.core.modem import Code, Receiver, transmit
    >>> form = Code().format(rate=1)
    >>> levels = transmit(form, np.ones(form.payload_bits))
    >>> Receiver(form).receive(np.repeat(levels, 8), 1 / (8 * form.symbol_rate)).ack
    True
    """
    frame = np.ones(form.frame_symbols)
    frame[data_places(form)] = modulate(codeword(form, payload, version), form.order)
    frame[preamble_places(form)] = preamble(form, version)
    return frame


def codeword(form: Format, payload: ArrayLike, version: int) -> Bits:
    """The n bits that a round sends for one payload."""
    bits = checked_bits("payload", payload, form.payload_bits)
    if bits.ndim != 1:
        raise InputError(f"payload must be one row of bits, but its shape is {bits.shape}.")
    return _encoded(form, bits.tobytes(), whole("version", version, 0, 3)).copy()


@lru_cache(maxsize=256)  # A generator repeats a few payloads, and each round's errors are counted.
def _encoded(form: Format, payload: bytes, version: int) -> Bits:
    return form.fec.encode(attach_crc(np.frombuffer(payload, np.uint8)), version)


def preamble(form: Format, version: int) -> Floats:
    """The known levels (2, half), before the data and after it. Each level is equally frequent.

    Each bit of the version inverts one half. So the receiver reads the version from the
    frame, and need not be told which rounds had zero power.
    """
    levels_0 = _preamble_of_version_0(form.order, form.preamble_symbols // 2)
    return np.where([[version & 1], [version & 2]], 2 - levels_0, levels_0)


def signs(versions: Indices) -> Floats:
    """−1 for each half (..., 2) of the preamble that a version inverts, and else 1."""
    return np.where(versions[..., None] & np.array([1, 2]), -1.0, 1.0)


def preamble_places(form: Format) -> Indices:
    """Where the known levels (2, half) lie in the frame."""
    half = form.preamble_symbols // 2
    return np.asarray(GUARD + np.arange(half) + np.array([[0], [half + form.data_symbols]]))


def data_places(form: Format) -> Indices:
    """Where the data lie in the frame."""
    return GUARD + form.preamble_symbols // 2 + np.arange(form.data_symbols)


@lru_cache(maxsize=16)
def _preamble_of_version_0(order: int, half: int) -> Floats:
    keys = fixed_bytes("preamble", 8 * half).view("<u4").reshape(2, half)
    return levels(order)[keys.argsort(axis=1, kind="stable") % order]


def crc(bits: Bits) -> Bits:
    """The 24 check bits of the bits in the last axis, highest first."""
    remainder = np.bitwise_xor.reduce(bits * _remainders(bits.shape[-1]), axis=-1)
    return np.asarray(remainder[..., None] >> np.arange(CRC_BITS)[::-1] & 1, np.uint8)


def attach_crc(payload: Bits) -> Bits:
    """The encoder's input: the payload and its CRC, scrambled.

    A decoder with no signal returns zeros, whose CRC is zero too. Scrambled, they fail.
    """
    word = np.concatenate([payload, crc(payload)], axis=-1)
    return word ^ _scrambler(word.shape[-1])


def check_crc(word: Bits) -> tuple[Bits, NDArray[np.bool_]]:
    """The payload in each decoded word of the last axis, and whether its CRC holds."""
    plain = word ^ _scrambler(word.shape[-1])
    return plain[..., :-CRC_BITS], np.asarray(~crc(plain).any(axis=-1))


def fixed_bytes(label: str, count: int) -> Bits:
    """Random-looking bytes that no release of NumPy can change, so stored captures still decode."""
    return np.frombuffer(hashlib.shake_128(label.encode()).digest(count), np.uint8)


def _scrambler(count: int) -> Bits:
    return fixed_bytes("scrambler", count) & np.uint8(1)


@lru_cache(maxsize=16)
def _remainders(count: int) -> NDArray[np.uint32]:
    """The CRC of each single bit of a word. A word's CRC is the sum over its ones."""
    remainders, value = [], 1 << CRC_BITS - 1
    for _ in range(count):
        value <<= 1
        value ^= _POLYNOMIAL * (value >> CRC_BITS)
        remainders.append(value)
    return np.array(remainders[::-1], np.uint32)


def levels(order: int) -> Floats:
    """The M levels 2i/(M − 1)."""
    return np.linspace(0.0, 2.0, order)


def modulate(bits: Bits, order: int) -> Floats:
    """The levels (..., symbols) that carry codewords (..., n)."""
    width = order.bit_length() - 1
    planes = bits.reshape(*bits.shape[:-1], width, -1)
    binary = np.bitwise_xor.accumulate(planes, axis=-2)
    return np.asarray(levels(order)[(binary << np.arange(width)[::-1, None]).sum(axis=-2)])


def hard_bits(symbols: Floats, expected: Floats) -> Bits:
    """The codewords (frames, n) of the nearest levels, among each frame's `expected` ones."""
    middles = (expected[:, 1:] + expected[:, :-1]) / 2
    index = np.zeros(symbols.shape, np.uint8)
    for middle in middles.T:
        index += symbols > middle[:, None]
    shifts = np.arange(expected.shape[1].bit_length() - 1, dtype=np.uint8)[::-1, None]
    return np.asarray(((index ^ index >> 1)[:, None] >> shifts & 1).reshape(len(symbols), -1))


def likelihoods(symbols: Floats, expected: Floats, variance: Floats | float) -> Floats:
    """The log-likelihood (M, ..., symbols) of each `expected` level, but for a constant.

    Those of repeated symbols add, which is maximum-ratio combining.
    """
    return np.asarray(np.subtract.outer(expected, symbols) ** 2 / (-2 * variance))


def bit_llrs(likelihood: Floats) -> Floats:
    """ln(P0/P1) of the codewords' bits (..., n), from the symbols' `likelihoods`."""
    index = np.arange(len(likelihood))
    ones = (index ^ index >> 1) >> np.arange(len(index).bit_length() - 1)[::-1, None] & 1
    chance = np.exp(np.maximum(likelihood - likelihood.max(axis=0), -200))
    llr = np.log(np.tensordot(1 - ones, chance, 1) / np.tensordot(ones, chance, 1))
    return np.asarray(np.moveaxis(llr, 0, -2).reshape(*likelihood.shape[1:-1], -1))


@dataclass(frozen=True)
class Payloads:
    """A run's endless sequence of payloads, as sent in these `versions`.

    A set has `size` payloads, and each of them serves `size` packets: a small set is less even.
    With more than two levels, a payload that happens to use the outer levels decodes sooner. So for
    a generator that stores its frames, each set uses the levels as evenly as all payloads do.
    """

    form: Format
    versions: tuple[int, ...]
    seed: int
    size: int = SET_SIZE

    def place(self, packet: int) -> tuple[int, int]:
        """The number of a packet's set, and of its payload in that set."""
        turn, step = divmod(packet, self.size)
        # In a fixed order, a stratum with the same period would always get one payload.
        order = np.random.default_rng([self.seed, turn, 0]).permutation(self.size)
        return turn // self.size, int(order[step])

    def draw(self, number: int) -> Bits:
        """The payloads (size, bits) of one set."""
        rng = np.random.default_rng([self.seed, number, 1])
        drawn = rng.integers(0, 2, (_CANDIDATES, self.form.payload_bits), np.uint8)
        return drawn[_balanced(_level_use(self.form, drawn, self.versions), self.size)]


def _level_use(form: Format, payloads: Bits, versions: Sequence[int]) -> Floats:
    """How far each payload's use of the levels is from an even one, in each version."""
    words, swing = attach_crc(payloads), np.linspace(-1, 1, form.order)
    # The energy matters most. The mean level matters where the noise grows with the light.
    shapes = np.column_stack([2 * swing**2, np.abs(swing) == 1, np.abs(swing) < 0.3, swing / 3])
    shapes -= shapes.mean(axis=0)
    sent = np.array([modulate(form.fec.encode(words, each), form.order) for each in versions])
    index = np.rint(sent * (form.order - 1) / 2).astype(np.intp)
    counts = np.stack([(index == level).mean(axis=-1) for level in range(form.order)], axis=-1)
    return np.hstack(list(counts @ shapes))


def _balanced(use: Floats, size: int) -> Indices:
    """Rows whose sum is near zero. A few swaps from a random start leave them as varied as any."""
    order = np.arange(len(use))
    for _ in range(min(_SWAPS, size // 2)):
        total = use[order[:size]].sum(axis=0)
        swapped = np.square(total - use[order[:size], None] + use[order[size:]]).sum(axis=-1)
        if swapped.min() >= total @ total:
            break
        out, into = np.unravel_index(swapped.argmin(), swapped.shape)
        order[[out, size + into]] = order[[size + into, out]]
    return order[:size]
