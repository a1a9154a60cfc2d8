"""The LDPC code of 5G NR at any length and rate: its lifted graph, rate matching and decoder.

It follows 3GPP TS 38.212, 5.3.2 and 5.4.2. NOTICE credits the tables.

Beliefs and messages are likelihood ratios P0/P1, not their logarithms, so a step needs no tanh and
no log, which would take most of the time. A belief that overflows to inf or 0 is a bit known for
certain. The batch lies along the last axis, so that a gather copies whole runs.
"""

import math
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from importlib.resources import files

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ....errors import InputError, Refused
from ...checks import Floats, whole

Bits = NDArray[np.uint8]
Indices = NDArray[np.intp]

MOST_BITS = 8448
CORE_ROWS = 4
"""The rows whose parity bits are checked more than once. Each later row has its own column."""

_MOST_BITS_OF_GRAPH_2 = 3840
_SIZES = sorted(
    (a << j, index)
    for index, a in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for j in range(8)
    if a << j <= 384
)

MOST_LENGTH = 1 << 20
_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}  # of each version, in columns

MOST_ITERATIONS = 20

Singles = NDArray[np.float32]
_CHECKS_AT_ONCE = 1 << 15  # of one row, over the batch: more would cost memory and gain no speed
_MOST_LLR = 50.0  # leaves the checks room to overrule any one value
# Arrays, since NumPy converts a scalar anew at each call.
_ONE, _TWO, _TINY = (np.array(value, np.float32) for value in (1, 2, 1e-10))
_NEARLY_ONE = np.float32(0.999999)  # keeps a check's message finite


@dataclass(frozen=True, eq=False)
class Graph:
    """A base graph lifted by `z`, for words of k bits.

    A whole word is the k bits, fillers up to `parity_start`, and z parity bits for each row.
    `rows[i]` has the shape (degree, z): each of its columns lists the bits of one check, and its
    last line is the row's last column. Columns of fillers alone are left out, being zero.
    """

    base: int
    z: int
    k: int
    parity_start: int
    rows: tuple[Indices, ...]

    @property
    def length(self) -> int:
        """The bits of a whole word."""
        return self.parity_start + self.z * len(self.rows)

    def complete(self, bits: Bits) -> Bits:
        """The whole words (length, batch) that begin with `bits` (k, batch)."""
        words = np.zeros((self.length, bits.shape[1]), np.uint8)
        words[: self.k] = bits

        def unmet(row: Indices) -> Bits:
            return np.asarray(np.bitwise_xor.reduce(words[row], axis=0))

        # In the sum of the core rows all parity cancels, but for one shift of its first column.
        core = np.concatenate(self.rows[:CORE_ROWS])
        first = core[core[:, 0] // self.z == self.parity_start // self.z]
        words[np.bitwise_xor.reduce(first, axis=0)] = unmet(core)
        for row in self.rows[: CORE_ROWS - 1] + self.rows[CORE_ROWS:]:
            words[row[-1]] = unmet(row)
        return words


def _choose_graph(k: int, n: int) -> Graph:
    """The graph for k bits sent as n, by the limits of TS 38.212, 7.2.2.

    The standard holds the payload against them, and k has a CRC as well. Where that differs, the
    choice must stay as it is for stored captures to decode.
    """
    second = k <= 292 or (k <= 3824 and k / n <= 0.67) or 4 * k <= n
    if second and k > _MOST_BITS_OF_GRAPH_2:
        raise Refused(
            f"At a code rate of 1/4 or less one block holds at most {_MOST_BITS_OF_GRAPH_2} bits, "
            f"not {k}. Use fewer bits, or a higher rate."
        )
    return _lift(2 if second else 1, k)


@lru_cache(maxsize=16)
def _lift(base: int, k: int) -> Graph:
    columns = 22 if base == 1 else (6, 8, 9, 10)[bisect_left((192, 560, 640), k)]
    z, index = next(size for size in _SIZES if size[0] * columns >= k)
    parity_start = z * (22 if base == 1 else 10)
    table = _table(base)
    starts = table[:, 1] * z
    bits = starts[:, None] + (table[:, 2 + index, None] + np.arange(z)) % z
    live = (starts < k) | (starts >= parity_start)
    rows = tuple(bits[live & (table[:, 0] == row)] for row in range(table[-1, 0] + 1))
    return Graph(base, z, k, parity_start, rows)


@cache
def _table(base: int) -> Indices:
    """Lines of a row, a column, and the shift in each of the eight sets of sizes."""
    text = files(__package__).joinpath(f"nr_base_graph_{base}.csv").read_text("ascii")
    return np.loadtxt(text.splitlines(), np.intp, delimiter=",", skiprows=1)


@dataclass(frozen=True)
class Ldpc:
    """The 5G NR LDPC code that sends k bits as n, with no CRC, scrambler or interleaver.

    Bits lie along the last axis, and leading axes are a batch. The decoder is layered sum-product,
    with at most 20 iterations.

    Parameters
    ----------
    k, n
        The bits that go in, and those that come out in one round.

    Examples
    --------
    >>> from fsoharq.core import Ldpc
    >>> code, message = Ldpc(64, 128), [0, 1] * 32
    >>> code.decode(4.0 - 8.0 * code.encode(message)).tolist() == message
    True
    """

    k: int
    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", whole("k", self.k, 1, MOST_BITS))
        object.__setattr__(self, "n", whole("n", self.n, self.k, MOST_LENGTH))
        _choose_graph(self.k, self.n)

    @cached_property
    def graph(self) -> Graph:
        """The parity checks, with the number of the base graph and the lifting size."""
        return _choose_graph(self.k, self.n)

    def encode(self, bits: ArrayLike, rv: int = 0) -> Bits:
        """Encode words.

        Parameters
        ----------
        bits
            Zeros and ones, of shape (..., k).
        rv
            The redundancy version, from 0 to 3.

        Returns
        -------
        ndarray
            Zeros and ones, of shape (..., n).
        """
        message = checked_bits("bits", bits, self.k)
        words = self.graph.complete(message.reshape(-1, self.k).T)
        return words.T[:, self.places(rv)].reshape(*message.shape[:-1], self.n)

    def decode(self, llr: ArrayLike) -> Bits:
        """Decode words of redundancy version 0.

        Parameters
        ----------
        llr
            ln(P0/P1), of shape (..., n).

        Returns
        -------
        ndarray
            Zeros and ones, of shape (..., k).
        """
        return self.decode_versions({0: llr})[0]

    def decode_versions(self, llrs: Mapping[int, ArrayLike]) -> tuple[Bits, Indices]:
        """Decode words from several redundancy versions together.

        Parameters
        ----------
        llrs
            For each version that was received, ln(P0/P1), of shape (..., n).

        Returns
        -------
        tuple of ndarray
            The bits, of shape (..., k), and the iterations that each word took.
        """
        checked = {rv: _numbers("llr", llr, self.n) for rv, llr in llrs.items()}
        shapes = {llr.shape[:-1] for llr in checked.values()}
        if len(shapes) != 1:
            raise InputError("llrs must hold one or more versions, all of one shape.")
        (batch,) = shapes
        total = np.zeros((self.graph.length, math.prod(batch)))
        buffer_length = len(self._buffer)
        for rv, llr in checked.items():
            places, values = self.places(rv), np.clip(llr, -1e30, 1e30).reshape(-1, self.n).T
            for start in range(0, self.n, buffer_length):  # no bit comes twice in one pass
                one_pass = slice(start, start + buffer_length)
                total[places[one_pass]] += values[one_pass]
        bits, iterations = _decode(self.graph, total)
        return bits.T.reshape(*batch, self.k), iterations.reshape(batch)

    @cached_property
    def _buffer(self) -> Indices:
        """The bits that may be sent: all but the first two columns and the fillers."""
        places = np.arange(2 * self.graph.z, self.graph.length)
        return places[(places < self.k) | (places >= self.graph.parity_start)]

    def places(self, rv: int) -> Indices:
        """Find where in the whole word each bit of a redundancy version lies.

        Parameters
        ----------
        rv
            The version, from 0 to 3.

        Returns
        -------
        ndarray
            n indices.
        """
        column = 2 + _STARTS[self.graph.base][whole("rv", rv, 0, 3)]
        first = np.searchsorted(self._buffer, column * self.graph.z)
        return self._buffer[(first + np.arange(self.n)) % len(self._buffer)]


def checked_bits(name: str, bits: ArrayLike, count: int) -> Bits:
    """`bits` as an array, refused unless its last axis holds `count` zeros and ones."""
    values = _numbers(name, bits, count)
    if not ((values == 0) | (values == 1)).all():
        raise InputError(f"{name} must hold only zeros and ones.")
    return values.astype(np.uint8)


def _numbers(name: str, given: ArrayLike, count: int) -> Floats:
    try:
        values = np.asarray(given)
    except ValueError:
        raise InputError(f"{name} must be an array, with rows of one length.") from None
    if values.dtype.kind not in "biuf" or np.isnan(values).any():
        raise InputError(f"{name} must hold real numbers, and no NaN.")
    if values.shape[-1:] != (count,):
        raise InputError(
            f"{name} must hold {count} values in its last axis, but its shape is {values.shape}."
        )
    return values.astype(float, copy=False)


def _decode(graph: Graph, llr: Floats) -> tuple[Bits, Indices]:
    """The k bits (k, batch) and the iterations taken, from ln(P0/P1) of whole words.

    `llr` has the shape (length, batch), with 0 for a bit that was not received. A word stops once
    it meets every check.
    """
    count = llr.shape[1]
    # A row whose own parity bits were not received gives no information.
    received = np.asarray(llr[graph.parity_start :].reshape(len(graph.rows), -1).any(axis=1))
    rows = [row for i, row in enumerate(graph.rows) if i < CORE_ROWS or received[i]]
    beliefs = np.exp(np.clip(llr[: rows[-1].max() + 1], -_MOST_LLR, _MOST_LLR), dtype=np.float32)
    beliefs[graph.k : graph.parity_start] = np.inf

    bits, iterations = np.empty((graph.k, count), np.uint8), np.empty(count, np.intp)
    step = _CHECKS_AT_ONCE // graph.z
    with np.errstate(over="ignore", under="ignore"):
        for start in range(0, count, step):
            part = slice(start, start + step)
            _iterate(rows, beliefs[:, part].copy(), bits[:, part], iterations[part])
    return bits, iterations


def _iterate(rows: list[Indices], beliefs: Singles, bits: Bits, iterations: Indices) -> None:
    """Fill `bits` and `iterations`. Finished words leave the batch, once that is worth a copy."""
    words, active = np.arange(len(iterations)), np.ones(len(iterations), bool)
    messages = [np.ones((*row.shape, len(words)), np.float32) for row in rows]
    for iteration in range(1, MOST_ITERATIONS + 1):
        # One item for each bit's whole batch: NumPy scatters these twice as fast as it does rows.
        item = np.dtype((np.void, beliefs.itemsize * len(words)))
        by_bit = beliefs.view(item)[:, 0]
        for row, message in zip(rows, messages, strict=True):
            by_bit[row] = _update(beliefs.take(row, axis=0), message).view(item)[..., 0]

        hard = (beliefs < _ONE).view(np.uint8)
        done = _solved(rows, hard, active) if iteration < MOST_ITERATIONS else active
        if done.any():
            bits[:, words[done]] = hard[: len(bits), done]
            iterations[words[done]] = iteration
            active = active & ~done
            if not active.any():
                return
            if active.mean() <= 2 / 3:
                messages = [message.compress(active, axis=2) for message in messages]
                beliefs = beliefs.compress(active, axis=1)
                words, active = words[active], active[active]


def _update(beliefs: Singles, message: Singles) -> Singles:
    """Renew one row's `message` to its bits, and their `beliefs`, in place."""
    beliefs /= message
    soft_bits = beliefs + _ONE
    np.divide(_TWO, soft_bits, soft_bits)
    np.subtract(_ONE, soft_bits, soft_bits)  # P0 − P1
    soft_bits += _TINY  # so that an erased bit's factor can be divided out again
    product = np.multiply.reduce(soft_bits, 0, initial=_NEARLY_ONE)
    np.add(soft_bits, product, message)
    soft_bits -= product
    message /= soft_bits
    beliefs *= message
    return beliefs


def _solved(rows: list[Indices], hard: Bits, among: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which of the words `among` meet every check."""
    unmet = np.bitwise_xor.reduce(hard.take(rows[0], axis=0), 0)
    if (among & ~unmet.any(axis=0)).any():  # until near the end, the first row decides
        for row in rows[1:]:
            unmet |= np.bitwise_xor.reduce(hard.take(row, axis=0), 0)
    return np.asarray(among & ~unmet.any(axis=0))
