"""Measure a format's error curve, by decoding seeded packets near where half of them fail."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import spline_filter
from scipy.special import log_ndtr

from ....caching import cached
from ....errors import InputError
from ...checks import Floats
from ...heartbeat import heartbeat
from ..code import Format
from ..frame import VERSIONS
from ..pam import bit_llrs, levels, likelihoods, modulate
from .evolution import convergence
from .model import Curve, growth, lattice

_Flags = NDArray[np.bool_]
_VALUES_AT_ONCE = 1 << 19
_SPREADS = (0.2, 0.0, 0.0, 0.0)  # of each batch about the last fit, in ln γ; at least the width
_MISFIT = 0.03  # in ln γ: how far from the best fit a lopsided mixture may lie
_DOUBT = 0.4  # of each fitted coefficient, before any packet
_MOST_WORTH = 2.0
_OWN_KNOTS, _OWN_PACKETS = (7, 4, 4), 256  # a user's code has its table found by decoding


def measure(form: Format, versions: int) -> Curve:
    """The curve for the first 1 to 4 versions. Each takes a second or two, and is kept on disk."""
    return _measure(replace(form, symbol_rate=1.0), versions)


def decodes(form: Format, snrs: Floats, generator: np.random.Generator) -> _Flags:
    """Whether an ideal receiver decodes a random packet, at each row of (packets, versions)."""
    step = max(1, _VALUES_AT_ONCE // (form.data_symbols * form.order))
    decoded = []
    for part in np.split(snrs, range(step, len(snrs), step)):
        heartbeat()
        words = generator.integers(0, 2, (len(part), form.k), np.uint8)
        llrs = {}
        for version, snr in zip(VERSIONS["ir"], part.T[..., None], strict=False):
            sent = modulate(form.fec.encode(words, version), form.order)
            heard = sent + generator.standard_normal(sent.shape) / np.sqrt(snr)
            llrs[version] = bit_llrs(likelihoods(heard, levels(form.order), 1 / snr))
        decoded.append((form.fec.decode_versions(llrs)[0] == words).all(axis=1))
    return np.concatenate(decoded)


@lru_cache(maxsize=1024)
def _measure(form: Format, versions: int) -> Curve:
    if form.codec:  # Its author may change it at any time.
        return _decoded(form, versions)

    def work() -> dict[str, Any]:
        return {key: np.asarray(x).tolist() for key, x in vars(_decoded(form, versions)).items()}

    found = cached(
        f"bler-{form.k}-{form.n}-{form.order}-{versions}", Path(__file__).parents[1], work
    )
    found |= {key: np.array(found[key]) for key in ("spline", "correction")}
    return Curve(**found)


def _decoded(form: Format, versions: int) -> Curve:
    generator = np.random.default_rng([form.k, form.n, form.order, versions])
    # A longer code has a steeper waterfall, so fewer packets place it as well.
    batch = int(np.clip(3200 / math.sqrt(form.k), 50, 400))
    if versions == 1:
        return _first(form, batch, generator)
    return _extend(form, _measure(form, versions - 1), batch, generator)


def _first(form: Format, batch: int, generator: np.random.Generator) -> Curve:
    """Version 0 alone: a ladder of SNRs up from Shannon's limit, then packets on the waterfall."""
    variance = float(levels(form.order).var())
    shannon = math.expm1(math.log(4) * form.k / form.data_symbols) / variance
    step = 0.07
    failed = ~decodes(form, shannon * np.exp(step * np.arange(50))[:, None], generator)
    if failed[-5:].all():
        raise InputError(
            f"{form.title} still fails 15 dB above Shannon's limit, so it has no curve."
        )
    threshold = shannon * math.exp(step * failed.sum())
    curve = Curve(variance, threshold, 2 / math.sqrt(form.k), np.ones(()), np.array([1.0, 0.0]))
    rough = curve
    causes, decoded = np.empty((0, 2)), np.empty(0, bool)
    for spread in _SPREADS:
        shifts = generator.normal(0, max(spread, 1.5 * curve.width), (3 * batch // 2, 1))
        snrs = curve.threshold * np.exp(shifts)
        new = np.column_stack([rough.margin(snrs), 1 / growth(rough.brought(snrs))]) / rough.width
        causes = np.vstack([causes, new])
        decoded = np.append(decoded, decodes(form, snrs, generator))
        steepness, shift = _probit(causes, 0.0, decoded, np.array([1.0, 0.0]))
        threshold = math.expm1(rough.needed * math.exp(-shift / steepness)) / variance
        curve = replace(rough, threshold=threshold, width=float(rough.width / steepness))
    return curve


def _extend(form: Format, known: Curve, batch: int, generator: np.random.Generator) -> Curve:
    """Add a version. What is known without it stays, so no result depends on later rounds."""
    count = known.versions + 1
    prior, old = np.append(np.ones(count), 0.0), len(known.correction)
    curve = replace(
        known,
        spline=_spline(form, known, count, generator),
        correction=np.append(known.correction, prior),
    )
    # Half of the mixtures are about even, as most plans are.
    evenness = np.resize([5.0, 0.6], batch)[:, None].repeat(count, axis=1)
    snrs, decoded = np.empty((0, count)), np.empty(0, bool)
    for spread in _SPREADS:
        mixtures = generator.gamma(evenness) + 1e-6
        mixtures /= mixtures.sum(axis=1, keepdims=True)
        worth = np.maximum(curve.terms(mixtures) @ curve.correction, 0.1)
        brought = mixtures * (curve.needed / worth)[:, None]
        shifts = generator.normal(0, max(spread, curve.width), batch) * growth(brought)
        new = curve.snrs(brought * np.exp(shifts)[:, None])
        snrs, decoded = np.vstack([snrs, new]), np.append(decoded, decodes(form, new, generator))

        # Near the surface ln(Σu·h) is Σu·h − 1, which is linear in the correction.
        brought = curve.brought(snrs)
        total = brought.sum(axis=1, keepdims=True)
        parts = curve.terms(brought / total) * total / curve.needed
        lopsided = np.square(count * brought / total - 1).mean(axis=1)
        scale = growth(brought) * np.hypot(curve.width, _MISFIT * lopsided)
        settled = (parts[:, :old] @ known.correction - 1) / scale
        fitted = _probit(parts[:, old:] / scale[:, None], settled, decoded, prior)
        curve = replace(curve, correction=np.append(known.correction, fitted))
    return curve


def _spline(form: Format, known: Curve, versions: int, generator: np.random.Generator) -> Floats:
    """h by bisection at each mixture of the lattice: for LDPC, through density evolution."""
    if form.codec:
        mixtures, halvings = lattice(versions, _OWN_KNOTS), 7
        repeats = max(_OWN_PACKETS * versions // mixtures.size, 3)
        converges: Callable[[Floats], _Flags] = partial(decodes, form, generator=generator)
    else:
        mixtures, halvings, repeats = lattice(versions), 11, 1
        converges = convergence(form, versions)
    blank = replace(known, spline=np.zeros(mixtures.shape[:-1]))
    rays = known.needed * mixtures.reshape(-1, versions).repeat(repeats, axis=0)
    worth = np.zeros(len(rays))
    for step in _MOST_WORTH / 2 ** np.arange(1, halvings + 1):
        heartbeat()
        brought = np.clip(rays / (worth + step)[:, None], 1e-30, 50)
        worth += step * converges(blank.snrs(brought))
    worth = worth.reshape(-1, repeats).mean(axis=1)
    return np.asarray(spline_filter((worth / worth[0]).reshape(blank.spline.shape), mode="mirror"))


def _probit(causes: Floats, offset: Floats | float, decoded: _Flags, prior: Floats) -> Floats:
    """The likeliest x, if a word decodes with the chance Φ(causes·x + offset)."""
    sign, x = np.where(decoded, 1.0, -1.0), prior
    for _ in range(50):
        score = sign * (causes @ x + offset)
        pull = np.exp(-(score**2) / 2 - log_ndtr(score)) / math.sqrt(2 * math.pi)
        curvature = causes.T * (pull * (pull + score)) @ causes + np.eye(len(x)) / _DOUBT**2
        step = np.linalg.solve(curvature, sign * pull @ causes - (x - prior) / _DOUBT**2)
        x = x + step
        if np.abs(step).max() < 1e-9:
            break
    return x
