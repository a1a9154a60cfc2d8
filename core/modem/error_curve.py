"""A code's block error rate at any SNR of each redundancy version, measured on its decoder.

Version v gives the information u_v = ln(1 + a·γ_v), where a is the variance of the levels. Its
efficiency h depends on the mixture w = u/Σu: versions overlap, and parity is of little use without
version 0. Half of the packets decode where Σu·h(w) = 1, and about that surface the waterfall is
Gaussian in decibels. h is a table from density evolution, times a correction fitted to the real
decoder.

Density evolution takes every message as Gaussian, with the mean m. It costs no packets and has no
noise. It misplaces a threshold by tenths of a decibel, but shows which versions overlap, and which
cannot start the decoder.
"""

import hashlib
import json
import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from pathlib import Path

import numpy as np
import platformdirs
import scipy
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtr

from ... import __version__
from ...errors import InputError
from ..checks import Floats
from ..heartbeat import heartbeat
from ..output.files import drafting
from .code import Format
from .frame import VERSIONS, bit_llrs, levels, likelihoods, modulate
from .ldpc import MOST_ITERATIONS, Singles

_Flags = NDArray[np.bool_]

_SATURATION = 10.0  # times version 0's threshold: beyond it, a later version has no more to give
_KNOTS = (17, 13, 11)  # for the share of each later version
_STEP = 1e-4  # in ln γ, for a slope
_LEAST_TO_SPLIT = 128  # points on a spline

_VALUES_AT_ONCE = 1 << 19
_SPREADS = (0.2, 0.0, 0.0, 0.0)  # of each batch about the last fit, in ln γ; at least the width
_MISFIT = 0.03  # in ln γ: how far from the best fit an uneven mixture may lie
_PRIOR_DEVIATION = 0.4  # of each fitted coefficient, before any packet
_MOST_EFFICIENCY = 2.0
_OWN_KNOTS, _OWN_PACKETS = (7, 4, 4), 256  # a user's code has its table found by decoding

_LOG_SNRS = np.linspace(-12, 13, 101)
_SAMPLED = 8  # bits that stand for each column
_KNOWN = 60.0  # the mean of a bit that is certain
_SOLVED = 1e-3  # the φ left in the message's bits


@dataclass(frozen=True, eq=False)
class ErrorCurve:
    """The failures of an ideal receiver. SNRs have the versions 0, 2, 3, 1 along the last axis.

    `threshold` is the SNR at which version 0 alone decodes half of the packets, and `width` the
    waterfall's standard deviation in ln γ. h is scaled to 1 for version 0 alone. `spline`
    holds its table's cubic B-spline over `_lattice`, and `correction` the weights of its `terms`.
    """

    variance: float
    threshold: float
    width: float
    spline: Floats
    correction: Floats

    @property
    def versions(self) -> int:
        """How many versions the curve knows."""
        return self.spline.ndim + 1

    @property
    def needed(self) -> float:
        """The u at which version 0 alone decodes half of the packets."""
        return math.log1p(self.variance * self.threshold)

    def failure(self, snrs: Floats) -> Floats:
        """The chance (...) that a packet does not decode, from the SNRs (..., versions)."""
        return np.asarray(ndtr(-self.margin(snrs) / self.width))

    def undecodable_snr(self, widths: float) -> float:
        """A sum of the versions' SNRs below which `margin` is at least so many widths under 0."""
        most = 1.05 * float(np.max(self.terms(_lattice(self.versions) + 1e-9) @ self.correction))
        each = self.needed * math.exp(-widths * self.width) / (most * self.versions)
        return self.versions * math.expm1(each) / self.variance

    def margin(self, snrs: Floats) -> Floats:
        """About how far all the SNRs are above those that decode half, in ln γ."""
        information = self.information(snrs)
        total = information.sum(axis=-1)
        efficiency = np.maximum(self.terms(information / total[..., None]) @ self.correction, 1e-3)
        return np.asarray(np.log(efficiency * total / self.needed) / _growth(information))

    def terms(self, mixtures: Floats) -> Floats:
        """The parts of h: the table times a quadratic, and times a term for where it is low.

        Each version's parts follow those of the versions before it, and vanish without it.
        """
        w = np.moveaxis(mixtures, -1, 0)
        table = np.ones_like(w[0])
        if self.versions > 1:
            angles = np.arccos(1 - 2 * w[1:] / w.cumsum(axis=0)[1:]) / np.pi
            at = angles.reshape(len(angles), -1) * (np.array(self.spline.shape)[:, None] - 1)
            table = np.maximum(_spline_at(self.spline, at), 0).reshape(w[0].shape)
        parts = [
            w[v] * other for v in range(self.versions) for other in (*2 * w[:v], w[v], 1 - table)
        ]
        return np.asarray(np.moveaxis(np.array(parts) * table, 0, -1))

    def half(self, gains: Floats) -> tuple[Floats, Floats]:
        """ln of the factor on the SNRs `gains` that decodes half, and the waterfall's width there.

        Version 0's gain must be above 0. Newton's steps are kept within a shrinking bracket.
        """
        at = np.log(self.threshold / gains.sum(axis=-1))
        low, high = np.full_like(at, -np.inf), np.full_like(at, np.inf)
        for _ in range(100):
            here, beyond = self.margin(gains * np.exp([at, at + _STEP])[..., None])
            slope = np.maximum((beyond - here) / _STEP, 0.05)
            low, high = np.where(here < 0, at, low), np.where(here > 0, at, high)
            step = np.clip(-here / slope, -4, 4)
            at = at + step
            if np.abs(step).max(initial=0) < 1e-7:
                break
            outside = (at < low) | (at > high)
            at[outside] = (low[outside] + high[outside]) / 2
        # A chord on the strong side, where more packets lie, allows for the margin's curvature.
        reach = 1.5 * self.width / slope
        chord = self.margin(gains * np.exp(at + reach)[..., None]) / reach
        return at, self.width / np.maximum(chord, 0.05)

    def information(self, snrs: Floats) -> Floats:
        """u for each version."""
        snrs = np.clip(snrs, 1e-30, 1e30)
        return np.asarray(np.log1p(self.variance * snrs / (1 + snrs * self._inverse_saturation)))

    def snrs(self, information: Floats) -> Floats:
        """The inverse of `information`. Where a version cannot give so much, a very high SNR."""
        soft = np.expm1(information) / self.variance
        return np.asarray(soft / np.maximum(1 - soft * self._inverse_saturation, 0.03))

    @property
    def _inverse_saturation(self) -> Floats:
        return np.sign(np.arange(self.versions)) / (_SATURATION * self.threshold)


def _spline_at(spline: Floats, at: Floats) -> Floats:
    """A cubic B-spline with mirrored ends, at the points (axes, points).

    Early rounds lack the last versions, and so lie on a face, which has a quarter of the terms.
    """
    on_face = at[-1] == 0
    if np.count_nonzero(on_face) < _LEAST_TO_SPLIT:
        return np.asarray(scipy.ndimage.map_coordinates(spline, at, mode="mirror", prefilter=False))
    face, values = (2 * spline[..., 0] + spline[..., 1]) / 3, np.empty(len(on_face))
    values[on_face] = _spline_at(face, at[:-1, on_face]) if face.ndim else face
    values[~on_face] = _spline_at(spline, at[:, ~on_face])
    return values


def _growth(information: Floats) -> Floats:
    """d ln Σu / d ln γ, leaving saturation aside. It turns a margin in u into one in SNR."""
    return np.asarray(-np.expm1(-information).sum(axis=-1) / information.sum(axis=-1))


def _lattice(versions: int, knots: tuple[int, ...] = _KNOTS) -> Floats:
    """The mixtures (..., versions) of a table.

    Each axis is a version's share among those up to it. The knots crowd at the ends, where a little
    of one version decides whether the decoder starts.
    """
    mixtures = np.ones(1)
    for count in knots[: versions - 1]:
        share = (1 - np.cos(np.linspace(0, np.pi, count)))[:, None] / 2
        before = mixtures[..., None, :] * (1 - share)
        mixtures = np.concatenate([before, np.broadcast_to(share, (*before.shape[:-1], 1))], -1)
    return mixtures


def error_curve(form: Format, versions: int) -> ErrorCurve:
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
            received = sent + generator.standard_normal(sent.shape) / np.sqrt(snr)
            llrs[version] = bit_llrs(likelihoods(received, levels(form.order), 1 / snr))
        decoded.append((form.fec.decode_versions(llrs)[0] == words).all(axis=1))
    return np.concatenate(decoded)


@lru_cache(maxsize=1024)
def _measure(form: Format, versions: int) -> ErrorCurve:
    """A file that is damaged, or cannot be written, only costs the time to measure it again."""
    if form.codec:  # A user may edit it, so it is never kept on disk.
        return _decoded(form, versions)
    path = cache_folder() / f"bler-{form.k}-{form.n}-{form.order}-{versions}-{_fingerprint()}.json"
    with suppress(OSError, ValueError, LookupError, TypeError):
        kept = json.loads(path.read_bytes())
        values = kept["values"]
        if kept["check"] == _digest(path.name + json.dumps(values)):
            arrays = {key: np.array(values[key]) for key in ("spline", "correction")}
            return ErrorCurve(**values | arrays)
    curve = _decoded(form, versions)
    values = {key: np.asarray(value).tolist() for key, value in vars(curve).items()}
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with drafting(path) as draft:
            check = _digest(path.name + json.dumps(values))
            draft.write_text(json.dumps({"values": values, "check": check}))
    return curve


def cache_folder() -> Path:
    """FSOHARQ_CACHE, or the system's place for the user's caches."""
    return Path(os.environ.get("FSOHARQ_CACHE") or platformdirs.user_cache_dir("fsoharq", False))


@cache
def _fingerprint() -> str:
    """Of the modem's code, so that a curve is measured again once that changes."""
    texts = (path.read_text("utf-8") for path in sorted(Path(__file__).parent.rglob("*.py")))
    return _digest("".join([__version__, np.__version__, *texts]))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _decoded(form: Format, versions: int) -> ErrorCurve:
    generator = np.random.default_rng([form.k, form.n, form.order, versions])
    # A longer code has a steeper waterfall, so fewer packets place it as well.
    batch = int(np.clip(3200 / math.sqrt(form.k), 50, 400))
    if versions == 1:
        return _first(form, batch, generator)
    return _extend(form, _measure(form, versions - 1), batch, generator)


def _first(form: Format, batch: int, generator: np.random.Generator) -> ErrorCurve:
    """Version 0 alone: steps of SNR up from Shannon's limit, then packets on the waterfall."""
    variance = float(levels(form.order).var())
    shannon = math.expm1(math.log(4) * form.k / form.data_symbols) / variance
    step = 0.07
    failed = ~decodes(form, shannon * np.exp(step * np.arange(50))[:, None], generator)
    if failed[-5:].all():
        raise InputError(
            f"{form.title} still fails 15 dB above Shannon's limit, so it has no curve."
        )
    threshold = shannon * math.exp(step * failed.sum())
    width = 2 / math.sqrt(form.k)
    curve = rough = ErrorCurve(variance, threshold, width, np.ones(()), np.array([1.0, 0.0]))
    regressors, decoded = np.empty((0, 2)), np.empty(0, bool)
    for spread in _SPREADS:
        shifts = generator.normal(0, max(spread, 1.5 * curve.width), (3 * batch // 2, 1))
        snrs = curve.threshold * np.exp(shifts)
        new = np.column_stack([rough.margin(snrs), 1 / _growth(rough.information(snrs))])
        regressors = np.vstack([regressors, new / rough.width])
        decoded = np.append(decoded, decodes(form, snrs, generator))
        steepness, shift = _probit(regressors, 0.0, decoded, np.array([1.0, 0.0]))
        threshold = math.expm1(rough.needed * math.exp(-shift / steepness)) / variance
        curve = replace(rough, threshold=threshold, width=float(rough.width / steepness))
    return curve


def _extend(
    form: Format, known: ErrorCurve, batch: int, generator: np.random.Generator
) -> ErrorCurve:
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
        efficiency = np.maximum(curve.terms(mixtures) @ curve.correction, 0.1)
        information = mixtures * (curve.needed / efficiency)[:, None]
        shifts = generator.normal(0, max(spread, curve.width), batch) * _growth(information)
        new = curve.snrs(information * np.exp(shifts)[:, None])
        snrs, decoded = np.vstack([snrs, new]), np.append(decoded, decodes(form, new, generator))

        # Near the surface ln(Σu·h) is Σu·h − 1, which is linear in the correction.
        information = curve.information(snrs)
        total = information.sum(axis=1, keepdims=True)
        parts = curve.terms(information / total) * total / curve.needed
        imbalance = np.square(count * information / total - 1).mean(axis=1)
        scale = _growth(information) * np.hypot(curve.width, _MISFIT * imbalance)
        known_part = (parts[:, :old] @ known.correction - 1) / scale
        fitted = _probit(parts[:, old:] / scale[:, None], known_part, decoded, prior)
        curve = replace(curve, correction=np.append(known.correction, fitted))
    return curve


def _spline(
    form: Format, known: ErrorCurve, versions: int, generator: np.random.Generator
) -> Floats:
    """h by bisection at each mixture of the lattice: for LDPC, through density evolution."""
    if form.codec:
        mixtures, halvings = _lattice(versions, _OWN_KNOTS), 7
        repeats = max(_OWN_PACKETS * versions // mixtures.size, 3)
        converges: Callable[[Floats], _Flags] = partial(decodes, form, generator=generator)
    else:
        mixtures, halvings, repeats = _lattice(versions), 11, 1
        converges = _convergence(form, versions)
    blank = replace(known, spline=np.zeros(mixtures.shape[:-1]))
    directions = known.needed * mixtures.reshape(-1, versions).repeat(repeats, axis=0)
    efficiency = np.zeros(len(directions))
    for step in _MOST_EFFICIENCY / 2 ** np.arange(1, halvings + 1):
        heartbeat()
        information = np.clip(directions / (efficiency + step)[:, None], 1e-30, 50)
        efficiency += step * converges(blank.snrs(information))
    efficiency = efficiency.reshape(-1, repeats).mean(axis=1)
    table = (efficiency / efficiency[0]).reshape(blank.spline.shape)
    return np.asarray(scipy.ndimage.spline_filter(table, mode="mirror"))


def _probit(regressors: Floats, offset: Floats | float, decoded: _Flags, prior: Floats) -> Floats:
    """The likeliest x, if a word decodes with the chance Φ(regressors·x + offset)."""
    sign, x = np.where(decoded, 1.0, -1.0), prior
    for _ in range(50):
        score = sign * (regressors @ x + offset)
        mills_ratio = np.exp(-(score**2) / 2 - log_ndtr(score)) / math.sqrt(2 * math.pi)
        curvature = (
            regressors.T * (mills_ratio * (mills_ratio + score)) @ regressors
            + np.eye(len(x)) / _PRIOR_DEVIATION**2
        )
        step = np.linalg.solve(
            curvature, sign * mills_ratio @ regressors - (x - prior) / _PRIOR_DEVIATION**2
        )
        x = x + step
        if np.abs(step).max() < 1e-9:
            break
    return x


def _convergence(form: Format, versions: int) -> Callable[[Floats], _Flags]:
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

    def converges(snrs: Floats) -> _Flags:
        means = [np.interp(x, _LOG_SNRS, y, -99) for x in np.log(snrs.T) for y in log_means]
        channel = np.where(filler, _KNOWN, sampled @ np.exp(means, dtype=np.float32))
        beliefs = _phi_inverse(_phi(channel).mean(axis=1))
        messages = [np.zeros((len(row), len(snrs)), np.float32) for row in rows]
        for _ in range(MOST_ITERATIONS):
            for row, message in zip(rows, messages, strict=True):
                others = np.abs(beliefs[row] - message)
                soft_bits = 1 - _phi(others) + 1e-10
                message[:] = _phi_inverse(1 - soft_bits.prod(axis=0, initial=0.999999) / soft_bits)
                beliefs[row] = others + message
        return np.asarray(_phi(beliefs[: -(-graph.k // graph.z)]).mean(axis=0) < _SOLVED)

    return converges


def _log_means(order: int) -> Floats:
    """ln m for each place in a symbol (rows), at each of `_LOG_SNRS`."""
    nodes, weights = hermegauss(40)
    variance = np.exp(-_LOG_SNRS)[:, None, None]
    received = levels(order)[:, None] + np.sqrt(variance) * nodes
    llrs = bit_llrs(likelihoods(received, levels(order), variance))
    phis = np.cosh(llrs.reshape(len(variance), order, -1, len(nodes)) / 2) ** -2
    phi = (phis @ weights).mean(axis=1).T / weights.sum()
    return np.log(_phi_inverse(np.clip(phi, 1e-9, 1 - 1e-12)), dtype=float)


def _phi_inverse(phi: Singles) -> Singles:
    """m from φ = 1 − E[tanh(L/2)], to a few percent, in a form that has an inverse."""
    y = -np.log(phi)
    return np.asarray(y * (3.5 - 2.4 / (y + 1.6)))


def _phi(mean: Singles) -> Singles:
    mean = np.minimum(mean, _KNOWN)
    less = 3.2 - mean
    return np.asarray(np.exp(-3.2 * mean / (less + np.sqrt(less * less + 22.4 * mean))))
