"""Equalisation trained on the preamble: the filter, the levels, the noise, the gain and baseline.

Every coefficient fitted to noisy symbols costs SNR, so one is kept only if it is significant. A
faint frame gets a gain and an offset alone.

A fade or mains hum moves the gain and the baseline within a frame. A symbol is then taken as
m(t) + g(t)·(s − 1), where m and g are polynomials. A steady frame passes unchanged.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial.legendre import legvander
from numpy.polynomial.polynomial import polyvander
from numpy.typing import ArrayLike

from ..checks import Floats
from .code import GUARD, Format
from .frame import data_places, levels, preamble, preamble_places, signs
from .ldpc import Indices

_REACHES = (0, 1, 2, 4, GUARD)  # symbols on each side that the filter may take in
_NEAREST = np.array(sorted(range(-GUARD, GUARD + 1), key=abs))
_LEAST_VARIANCE = 1e-8

# What a term must explain, in variances of the noise. The gain's curvature is seen only at the
# frame's ends, so a false one would do more harm than the others.
_LEAST_EXPLAINED, _LEAST_EXPLAINED_BY_CURVATURE = 10.0, 20.0
_BASELINE_DEGREE = 6  # enough for a cycle of the mains in a frame
_ISI_LAGS = (-2, -1, 1, 2)  # the neighbours that a slow channel would otherwise add to the noise
_LEAST_GAIN = 0.1
# Of the gain's change, squared: the light that a level of 0 lets through fades too.
_EXTINCTION_ALLOWANCE = 0.01


@dataclass(frozen=True, eq=False)
class Equalised:
    """Frames' data symbols, where each level is expected among them, and the noise's variance.

    All are scaled so that the levels run from 0 to 2. `symbols` and `variances` have the shape
    (frames, data symbols), and `levels` (frames, M). `snr` is each frame's γ at its mean gain.
    """

    symbols: Floats
    levels: Floats
    variances: Floats
    snr: Floats

    def likelihoods(self) -> Floats:
        """The log-likelihood (M, frames, data symbols) of each level, but for a constant."""
        errors = np.square(self.levels.T[..., None] - self.symbols)
        errors *= -0.5 / self.variances
        return errors


def equalise(
    form: Format, filtered: Floats, versions: ArrayLike, *, follow: bool = True
) -> Equalised:
    """From the matched filter's output (frames, symbols), and each frame's version.

    Without `follow`, the gain and the baseline are taken to be steady within a frame.
    """
    places, data, sent = preamble_places(form).ravel(), data_places(form), np.asarray(versions)
    known = 1 + (signs(sent)[..., None] * (preamble(form, 0) - 1)).reshape(len(sent), -1)
    filtered, gains = _standardised(filtered), np.ones_like(filtered)
    if follow:
        flat, gains = _remove_gain_and_baseline(form, filtered, sent)
        filtered = _standardised(flat)
    inputs = np.ones((len(sent), 2 * GUARD + 2, len(places)))
    inputs[:, 1:] = filtered.take(places + _NEAREST[:, None], axis=1)
    taps, tap_count, _ = _simplest_fit(inputs, known, [2 + 2 * reach for reach in _REACHES])
    output = (taps[:, None] @ inputs)[:, 0]

    # A cubic follows what predistortion leaves of the modulator's curve.
    terms, swing = min(4, form.order), known - 1
    powers = np.stack([np.ones_like(swing), swing, swing * swing, swing * swing * swing], axis=1)
    shape, shape_count, residual = _simplest_fit(powers[:, :terms], output, [2, terms])
    ideal = levels(form.order) - 1
    expected = shape @ polyvander(ideal, terms - 1).T
    gain = np.maximum(expected @ ideal / (ideal @ ideal), 1e-12)[:, None]
    offset = expected.mean(axis=1, keepdims=True) - gain
    fitted = tap_count + shape_count - 2
    # The data were not in the fit, so their error is as much larger as the preamble's is smaller.
    variance = residual * (len(places) + fitted) / (len(places) - fitted) / gain[:, 0] ** 2
    variance = np.maximum(variance / np.mean(gains[:, places] ** -2, axis=1), _LEAST_VARIANCE)

    symbols = np.repeat(taps[:, :1] - offset, len(data), axis=1)
    for row, shift in enumerate(_NEAREST[: tap_count.max() - 1], 1):
        symbols += taps[:, row, None] * filtered[:, data[0] + shift : data[-1] + shift + 1]
    variances = variance[:, None] / np.square(gains[:, data])
    return Equalised(symbols / gain, (expected - offset) / gain, variances, 1 / variance)


def _standardised(frames: Floats) -> Floats:
    centred = frames - frames.mean(axis=1, keepdims=True)
    return np.asarray(centred / np.maximum(centred.std(axis=1, keepdims=True), 1e-300))


def _simplest_fit(
    regressors: Floats, target: Floats, sizes: Sequence[int]
) -> tuple[Floats, Floats, Floats]:
    """Least squares on the first of each frame's regressors (frames, regressors, values).

    Returns the weights, how many of them the BIC keeps from zero, and the residual's mean square.
    """
    count, tried = target.shape[1], np.array(sizes)
    gram = regressors @ regressors.mT / count + 1e-12 * np.eye(regressors.shape[1])
    # In a triangular basis, the fit on fewer regressors is the start of the fit on all.
    inverse = np.linalg.inv(np.linalg.cholesky(gram))
    parts = (inverse @ (regressors @ target[..., None]))[..., 0] / count
    explained = np.cumsum(np.square(parts), axis=1)[:, tried - 1]
    residual = np.maximum(np.square(target).mean(axis=1, keepdims=True) - explained, 1e-12)
    best = (count * np.log(residual) + tried * math.log(count)).argmin(axis=1)
    parts *= np.arange(parts.shape[1]) < tried[best, None]
    return (parts[:, None] @ inverse)[:, 0], tried[best], residual[np.arange(len(best)), best]


class _TrackingDesign(NamedTuple):
    curves: Floats  # Legendre polynomials over the frame
    regressors: Floats  # of the preamble's symbols: the gain's three terms come last
    basis: Floats  # orthonormal, spanning the first so many regressors
    weights: Floats  # from the basis to the regressors
    baselines: int  # how many of the first regressors are the baseline's


def _remove_gain_and_baseline(
    form: Format, filtered: Floats, versions: Indices
) -> tuple[Floats, Floats]:
    """Frames (frames, symbols) as if they had been steady, and the gains that were divided out."""
    design, places = _design(form), preamble_places(form).ravel()
    polarity = np.repeat(signs(versions), len(places) // 2, axis=-1)
    corrected = filtered[:, places] * polarity
    parts = corrected @ design.basis
    residual = np.square(corrected).sum(axis=1) - np.square(parts).sum(axis=1)
    least_noise = 1e-12 * corrected.var(axis=1) + 1e-300
    noise = np.maximum(residual / (len(places) - parts.shape[1]), least_noise)

    slope, curvature = np.square(parts[:, -2:].T) / noise
    seen = parts[:, -2:].copy()
    curved = curvature > _LEAST_EXPLAINED_BY_CURVATURE
    parts[:, -1] *= curved
    parts[:, -2] *= curved | (slope > _LEAST_EXPLAINED)
    fitted = parts @ design.weights
    mean_gain = np.maximum(fitted[:, -3:-2], 1e-300)
    change = np.clip(fitted[:, -2:], -mean_gain, mean_gain) / mean_gain
    gains = np.maximum(1 + change @ design.curves[:, 1:3].T, _LEAST_GAIN)

    level = filtered.copy()
    signal = fitted[:, design.baselines :] @ design.regressors[:, design.baselines :].T
    level[:, places] -= signal * polarity
    spread = levels(form.order).var() * np.square(mean_gain[:, 0])
    baselines = _baselines(form, level, noise, spread)

    # A fade moves the mean level with the gain, and the mean level shows in the data too. Where
    # the preamble's gain agrees with it, it tells what the gain did between the two halves.
    moved = baselines - baselines[:, places].mean(axis=1, keepdims=True)
    implied = (moved[:, places] * design.regressors[:, -3]) @ design.basis[:, -2:]
    misfit, shown = np.square(implied - seen).sum(axis=1), np.square(seen).sum(axis=1)
    faded = misfit < np.minimum(
        shown - _LEAST_EXPLAINED / 2 * noise,
        _LEAST_EXPLAINED * noise + _EXTINCTION_ALLOWANCE * shown,
    )
    gains[faded] = np.maximum(1 + moved[faded] / mean_gain[faded], _LEAST_GAIN)
    return (filtered - baselines) / gains, gains


def _baselines(form: Format, level: Floats, noise: Floats, spread: Floats) -> Floats:
    """m(t), from the preamble less its signal, and from the data, whose levels average to 1."""
    curves = _design(form).curves
    known, data = preamble_places(form).ravel(), data_places(form)
    data_weight = np.maximum(noise / (noise + spread), 1e-6)[:, None]  # of a data symbol
    known_gram, data_gram = curves[known].T @ curves[known], curves[data].T @ curves[data]
    gram = known_gram + data_weight[..., None] * data_gram
    moments = level[:, known] @ curves[known] + data_weight * (level[:, data] @ curves[data])
    inverse = np.linalg.inv(np.linalg.cholesky(gram))
    parts = np.einsum("fij,fj->fi", inverse, moments)
    gained = np.cumsum(np.square(parts[:, 1:]) / noise[:, None] - _LEAST_EXPLAINED, axis=1)
    degree = np.where(gained.max(axis=1) > 0, gained.argmax(axis=1) + 1, 0)
    parts *= np.arange(parts.shape[1]) <= degree[:, None]
    return np.asarray(np.einsum("fi,fij->fj", parts, inverse) @ curves.T)


@lru_cache(maxsize=8)
def _design(form: Format) -> _TrackingDesign:
    """For version 0. It serves the others once their halves' signs are restored."""
    curves = np.asarray(legvander(np.linspace(-1, 1, form.frame_symbols), _BASELINE_DEGREE), float)
    places = preamble_places(form)
    sent = np.zeros(form.frame_symbols)
    sent[places] = preamble(form, 0) - 1
    each_half = legvander(np.linspace(-1, 1, places.shape[1]), 2)
    baselines, at = scipy.linalg.block_diag(each_half, each_half), places.ravel()
    neighbours = np.column_stack([sent[at - lag] for lag in _ISI_LAGS])
    regressors = np.hstack([baselines, neighbours, sent[at, None] * curves[at, :3]])
    basis, triangle = np.linalg.qr(regressors)
    return _TrackingDesign(curves, regressors, basis, np.linalg.inv(triangle).T, baselines.shape[1])
