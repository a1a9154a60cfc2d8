"""Layered sum-product decoding.

Beliefs and messages are likelihood ratios P0/P1, not their logarithms, so a step needs no tanh and
no log, which would take most of the time. A belief that overflows to inf or 0 is a bit known for
certain. The batch lies along the last axis, so that a gather copies whole runs.
"""

import numpy as np
from numpy.typing import NDArray

from ...checks import Floats
from .graph import CORE_ROWS, Bits, Graph, Indices

MOST_ITERATIONS = 20

_Singles = NDArray[np.float32]
_CHECKS_AT_ONCE = 1 << 15  # of one row, over the batch: more would cost memory and gain no speed
_MOST_LLR = 50.0  # leaves the checks room to overrule any one value
# Arrays, since NumPy converts a scalar anew at each call.
_ONE, _TWO, _TINY = (np.array(value, np.float32) for value in (1, 2, 1e-10))
_NEARLY_ONE = np.float32(0.999999)  # keeps a check's message finite


def decode(graph: Graph, llr: Floats) -> tuple[Bits, Indices]:
    """The k bits (k, batch) and the iterations taken, from ln(P0/P1) of whole words.

    `llr` has the shape (length, batch), with 0 for a bit that was not received. A word stops once
    it meets every check.
    """
    count = llr.shape[1]
    # A row whose own parity bits never came says nothing.
    heard = np.asarray(llr[graph.parity_start :].reshape(len(graph.rows), -1).any(axis=1))
    rows = [row for i, row in enumerate(graph.rows) if i < CORE_ROWS or heard[i]]
    beliefs = np.exp(np.clip(llr[: rows[-1].max() + 1], -_MOST_LLR, _MOST_LLR), dtype=np.float32)
    beliefs[graph.k : graph.parity_start] = np.inf

    bits, iterations = np.empty((graph.k, count), np.uint8), np.empty(count, np.intp)
    step = _CHECKS_AT_ONCE // graph.z
    with np.errstate(over="ignore", under="ignore"):
        for start in range(0, count, step):
            part = slice(start, start + step)
            _iterate(rows, beliefs[:, part].copy(), bits[:, part], iterations[part])
    return bits, iterations


def _iterate(rows: list[Indices], beliefs: _Singles, bits: Bits, iterations: Indices) -> None:
    """Fill `bits` and `iterations`. Finished words leave the batch, once that repays the copy."""
    words, going = np.arange(len(iterations)), np.ones(len(iterations), bool)
    messages = [np.ones((*row.shape, len(words)), np.float32) for row in rows]
    for iteration in range(1, MOST_ITERATIONS + 1):
        # One item for each bit's whole batch: NumPy scatters these twice as fast as it does rows.
        item = np.dtype((np.void, beliefs.itemsize * len(words)))
        by_bit = beliefs.view(item)[:, 0]
        for row, message in zip(rows, messages, strict=True):
            by_bit[row] = _update(beliefs.take(row, axis=0), message).view(item)[..., 0]

        hard = (beliefs < _ONE).view(np.uint8)
        done = _solved(rows, hard, going) if iteration < MOST_ITERATIONS else going
        if done.any():
            bits[:, words[done]] = hard[: len(bits), done]
            iterations[words[done]] = iteration
            going = going & ~done
            if not going.any():
                return
            if going.mean() <= 2 / 3:
                messages = [message.compress(going, axis=2) for message in messages]
                words, beliefs, going = words[going], beliefs.compress(going, axis=1), going[going]


def _update(beliefs: _Singles, message: _Singles) -> _Singles:
    """Renew one row's `message` to its bits, and their `beliefs`, in place."""
    beliefs /= message
    lean = beliefs + _ONE
    np.divide(_TWO, lean, lean)
    np.subtract(_ONE, lean, lean)  # P0 − P1
    lean += _TINY  # so that an erased bit's factor can be divided out again
    product = np.multiply.reduce(lean, 0, initial=_NEARLY_ONE)
    np.add(lean, product, message)
    lean -= product
    message /= lean
    beliefs *= message
    return beliefs


def _solved(rows: list[Indices], hard: Bits, among: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which of the words `among` meet every check."""
    unmet = np.bitwise_xor.reduce(hard.take(rows[0], axis=0), 0)
    if (among & ~unmet.any(axis=0)).any():  # until near the end, the first row settles it
        for row in rows[1:]:
            unmet |= np.bitwise_xor.reduce(hard.take(row, axis=0), 0)
    return np.asarray(among & ~unmet.any(axis=0))
