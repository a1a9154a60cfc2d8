"""Measure a format's error curve, by decoding seeded packets near where half of them fail."""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from ..checks import Floats
from .code import Format
from .curve import Curve, growth, paired
from .frame import VERSIONS
from .pam import bit_llrs, levels, likelihoods, modulate

_Flags = NDArray[np.bool_]
_VALUES_AT_ONCE = 1 << 19
_SPREADS = (0.5, 0.25, 0.15, 0.0, 0.0, 0.0, 0.0)  # of each batch about the last fit, in ln γ
_MISFIT = 0.03  # in ln γ: how far from the best quartic a lopsided mixture may lie
_DOUBT = 0.7  # of a coefficient of h before any packet, when each is taken to be 1


def measure(form: Format, versions: int) -> Curve:
    """The curve for the first 1 to 4 versions. Each takes a second or two, once in a process."""
    return _measure(replace(form, symbol_rate=1.0), versions)


def decodes(form: Format, snrs: Floats, generator: np.random.Generator) -> _Flags:
    """Whether an ideal receiver decodes a random packet, at each row of (packets, versions)."""
    step = max(1, _VALUES_AT_ONCE // (form.data_symbols * form.order))
    verdicts = []
    for part in np.split(snrs, range(step, len(snrs), step)):
        words = generator.integers(0, 2, (len(part), form.k), np.uint8)
        llrs = {}
        for version, snr in zip(VERSIONS["ir"], part.T[..., None], strict=False):
            sent = modulate(form.ldpc.encode(words, version), form.order)
            heard = sent + generator.standard_normal(sent.shape) / np.sqrt(snr)
            llrs[version] = bit_llrs(likelihoods(heard, levels(form.order), 1 / snr))
        verdicts.append((form.ldpc.decode_versions(llrs)[0] == words).all(axis=1))
    return np.concatenate(verdicts)


@lru_cache(maxsize=1024)
def _measure(form: Format, versions: int) -> Curve:
    generator = np.random.default_rng([form.k, form.n, form.order, versions])
    # A longer code has a steeper waterfall, so fewer packets place it as well.
    batch = int(np.clip(100 * 1024 / form.k, 50, 400))
    if versions == 1:
        return _first(form, batch, generator)
    return _extend(form, _measure(form, versions - 1), batch * versions // 3, generator)


def _first(form: Format, batch: int, generator: np.random.Generator) -> Curve:
    """Version 0 alone: a ladder of SNRs up from Shannon's limit, then packets on the waterfall."""
    variance = float(levels(form.order).var())
    shannon = math.expm1(math.log(4) * form.k / form.data_symbols) / variance
    rung = 0.07
    failed = ~decodes(form, shannon * np.exp(rung * np.arange(50))[:, None], generator)
    threshold = shannon * math.exp(rung * failed.sum())
    curve = Curve(variance, threshold, 2 / math.sqrt(form.k), np.ones((1, 1, 1, 1)))
    rough = curve
    causes, verdicts = np.empty((0, 2)), np.empty(0, bool)
    for spread in _SPREADS[2:]:
        shifts = generator.normal(0, max(spread, 1.5 * curve.width), (3 * batch // 2, 1))
        snrs = curve.threshold * np.exp(shifts)
        new = np.column_stack([rough.margin(snrs), 1 / growth(rough.brought(snrs))]) / rough.width
        causes = np.vstack([causes, new])
        verdicts = np.append(verdicts, decodes(form, snrs, generator))
        steepness, shift = _probit(causes, 0.0, verdicts, np.array([1.0, 0.0]))
        threshold = math.expm1(rough.needed * math.exp(-shift / steepness)) / variance
        curve = replace(rough, threshold=threshold, width=float(rough.width / steepness))
    return curve


def _extend(form: Format, known: Curve, batch: int, generator: np.random.Generator) -> Curve:
    """Add a version. What is known without it stays, so no result depends on later rounds."""
    count = known.versions + 1
    _, term = np.unique(np.sort(list(product(range(count), repeat=4))), axis=0, return_inverse=True)
    old = np.pad(known.worth, (0, 1), constant_values=np.nan).ravel()
    free = term.reshape(-1, 1) == np.unique(term.ravel()[np.isnan(old)])  # (entries, coefficients)
    old = np.nan_to_num(old)
    prior = np.ones(free.shape[1])

    curve = replace(known, worth=(old + free @ prior).reshape((count,) * 4))
    snrs, verdicts = np.empty((0, count)), np.empty(0, bool)
    for spread in _SPREADS:
        # Half of the packets mix the versions about evenly, as most plans do.
        mixtures = generator.gamma(np.resize([0.7, 6.0], (1, batch)).T, size=(batch, count))
        mixtures /= mixtures.sum(axis=1, keepdims=True)
        worth = np.maximum(paired(paired(mixtures)) @ curve.worth.ravel(), 0.2)
        brought = mixtures * (curve.needed / worth)[:, None]
        shifts = generator.normal(0, max(spread, curve.width), batch) * growth(brought)
        new = curve.snrs(brought * np.exp(shifts)[:, None])
        snrs, verdicts = np.vstack([snrs, new]), np.append(verdicts, decodes(form, new, generator))

        # Near the surface ln(Σu·h) is Σu·h − 1, which is linear in the coefficients.
        brought = curve.brought(snrs)
        total = brought.sum(axis=1, keepdims=True)
        terms = paired(paired(brought / total)) * total / curve.needed
        lopsided = np.square(count * brought / total - 1).mean(axis=1)
        scale = growth(brought) * np.hypot(curve.width, _MISFIT * lopsided)
        fitted = _probit(terms @ free / scale[:, None], (terms @ old - 1) / scale, verdicts, prior)
        curve = replace(curve, worth=(old + free @ fitted).reshape((count,) * 4))
    return curve


def _probit(causes: Floats, offset: Floats | float, verdicts: _Flags, prior: Floats) -> Floats:
    """The likeliest x, if a verdict is true with the chance Φ(causes·x + offset)."""
    sign, x = np.where(verdicts, 1.0, -1.0), prior
    for _ in range(50):
        score = sign * (causes @ x + offset)
        pull = np.exp(-(score**2) / 2 - log_ndtr(score)) / math.sqrt(2 * math.pi)
        curvature = causes.T * (pull * (pull + score)) @ causes + np.eye(len(x)) / _DOUBT**2
        step = np.linalg.solve(curvature, sign * pull @ causes - (x - prior) / _DOUBT**2)
        x = x + step
        if np.abs(step).max() < 1e-9:
            break
    return x
