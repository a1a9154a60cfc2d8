"""Whether the decoder would converge on a long code of the same base graph.

This is density evolution with every message taken as Gaussian, and known by its mean m. It costs no
packets and has no noise. It misplaces a threshold by tenths of a decibel, but knows which versions
overlap, and which cannot start the decoder.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray

from ...checks import Floats
from ..code import Format
from ..frame import VERSIONS
from ..ldpc.decoder import MOST_ITERATIONS
from ..pam import bit_llrs, levels, likelihoods

_Singles = NDArray[np.float32]
_LOG_SNRS = np.linspace(-12, 13, 101)
_SAMPLED = 8  # bits that stand for each column
_KNOWN = 60.0  # the mean of a bit that is beyond doubt
_SOLVED = 1e-3  # the doubt left in the message's bits


def convergence(form: Format, versions: int) -> Callable[[Floats], NDArray[np.bool_]]:
    """A function that says, for each row of SNRs (cases, versions), if the decoder converges."""
    graph, log_means = form.ldpc.graph, _log_means(form.order)
    # How often each bit is sent in each version, at each place in a symbol.
    counts = np.zeros((graph.length, versions, len(log_means)), np.float32)
    for turn, version in enumerate(VERSIONS["ir"][:versions]):
        for place, run in enumerate(form.ldpc.places(version).reshape(len(log_means), -1)):
            counts[:, turn, place] = np.bincount(run, minlength=graph.length)
    within = ((np.arange(_SAMPLED) + 0.5) * graph.z / _SAMPLED).astype(int)
    bits = np.arange(0, graph.length, graph.z)[:, None] + within
    filler = ((bits >= graph.k) & (bits < graph.parity_start))[..., None]
    sampled = counts[bits].reshape(*bits.shape, -1)
    rows = [row[:, 0] // graph.z for row in graph.rows]

    def converges(snrs: Floats) -> NDArray[np.bool_]:
        means = [np.interp(x, _LOG_SNRS, y, -99) for x in np.log(snrs.T) for y in log_means]
        channel = np.where(filler, _KNOWN, sampled @ np.exp(means, dtype=np.float32))
        beliefs = _mean(_doubt(channel).mean(axis=1))
        messages = [np.zeros((len(row), len(snrs)), np.float32) for row in rows]
        for _ in range(MOST_ITERATIONS):
            for row, message in zip(rows, messages, strict=True):
                others = np.abs(beliefs[row] - message)
                lean = 1 - _doubt(others) + 1e-10
                message[:] = _mean(1 - lean.prod(axis=0, initial=0.999999) / lean)
                beliefs[row] = others + message
        return np.asarray(_doubt(beliefs[: -(-graph.k // graph.z)]).mean(axis=0) < _SOLVED)

    return converges


def _log_means(order: int) -> Floats:
    """ln m for each place in a symbol (rows), at each of `_LOG_SNRS`."""
    nodes, weights = hermegauss(40)
    variance = np.exp(-_LOG_SNRS)[:, None, None]
    heard = levels(order)[:, None] + np.sqrt(variance) * nodes
    llrs = bit_llrs(likelihoods(heard, levels(order), variance))
    doubts = np.cosh(llrs.reshape(len(variance), order, -1, len(nodes)) / 2) ** -2
    doubt = (doubts @ weights).mean(axis=1).T / weights.sum()
    return np.log(_mean(np.clip(doubt, 1e-9, 1 - 1e-12)), dtype=float)


def _mean(doubt: _Singles) -> _Singles:
    """m from the doubt 1 − E[tanh(L/2)], to a few percent, in a form that has an inverse."""
    y = -np.log(doubt)
    return np.asarray(y * (3.5 - 2.4 / (y + 1.6)))


def _doubt(mean: _Singles) -> _Singles:
    mean = np.minimum(mean, _KNOWN)
    less = 3.2 - mean
    return np.asarray(np.exp(-3.2 * mean / (less + np.sqrt(less * less + 22.4 * mean))))
