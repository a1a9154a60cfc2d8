"""What the preamble teaches: the filter against a slow channel, the levels, and the noise.

Every coefficient fitted to noisy symbols costs SNR, so each must earn its place. A faint frame gets
a gain and an offset alone.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.polynomial import polyvander

from ..checks import Floats
from .code import GUARD, Format
from .frame import data_places, preamble, preamble_places
from .ldpc.graph import Indices
from .pam import levels

_REACHES = (0, 1, 2, 4, GUARD)  # symbols on each side that the filter may take in
_LEAST_VARIANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Equalised:
    """The data symbols, where each level is expected among them, and the noise's variance.

    All are scaled so that the levels run from 0 to 2.
    """

    symbols: Floats
    levels: Floats
    variance: float


def equalise(form: Format, filtered: Floats, version: int) -> Equalised:
    """From the matched filter's output for each symbol of a frame."""
    known, places = preamble(form, version).ravel(), preamble_places(form).ravel()
    filtered = (filtered - filtered.mean()) / filtered.std()
    inputs = neighbours(filtered, places)
    taps, _ = _simplest_fit(inputs, known, (2 + 2 * reach for reach in _REACHES))
    output = inputs[:, : len(taps)] @ taps

    # A cubic follows what predistortion leaves of the modulator's curve.
    powers = np.asarray(polyvander(known - 1, 3), float)
    shape, left = _simplest_fit(powers, output, (2, min(4, form.order)))
    expected = polyvander(levels(form.order) - 1, len(shape) - 1) @ shape
    gain, offset = np.polyfit(levels(form.order), expected, 1)
    fitted = len(taps) + len(shape) - 2
    # The data were not in the fit, so they fare worse by as much as the preamble fares better.
    variance = left * (len(known) + fitted) / (len(known) - fitted) / gain**2
    data = neighbours(filtered, data_places(form))[:, : len(taps)] @ taps
    return Equalised(
        (data - offset) / gain, (expected - offset) / gain, max(float(variance), _LEAST_VARIANCE)
    )


def neighbours(values: Floats, places: Indices) -> Floats:
    """For each place: a 1, its value, and then those around it, the nearest first."""
    nearest = np.abs(np.arange(-GUARD, GUARD + 1)).argsort(kind="stable")
    around = sliding_window_view(values, 2 * GUARD + 1)[places - GUARD][:, nearest]
    return np.column_stack([np.ones(len(places)), around])


def _simplest_fit(columns: Floats, target: Floats, sizes: Iterable[int]) -> tuple[Floats, float]:
    """Least squares on the first columns, as many as the BIC favours, and the mean square left."""
    count = len(target)
    gram, moments = columns.T @ columns / count, target @ columns / count
    gram += 1e-12 * np.eye(len(gram))
    fits: list[tuple[Floats, float]] = []
    for size in sizes:
        weights = np.asarray(np.linalg.solve(gram[:size, :size], moments[:size]), float)
        fits.append(
            (weights, max(float(target @ target / count - weights @ moments[:size]), 1e-12))
        )
    return min(fits, key=lambda fit: count * math.log(fit[1]) + len(fit[0]) * math.log(count))
