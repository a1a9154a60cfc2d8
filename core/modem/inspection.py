"""A capture's noise and impairments, and adding the noise that an experiment's SNR asks for.

Each half of the preamble is fitted by itself, with a moving baseline, a moving gain, echoes,
nonlinear levels and any significant tones. The residual is noise.

Noise is a standard deviation for one symbol after the matched filter, in the samples' unit.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike
from scipy.fft import rfft

from ..checks import Floats, positive
from .code import Format
from .frame import levels, preamble, preamble_places, signs
from .timing import Lock, MatchedFilter, find

_BEFORE, _AFTER = 4, 24  # symbols around each one that may leak into it
_SIGNIFICANT = 4.0  # deviations
_MOST_TONES, _TONE = 3, 9.0  # A tone is this many times the mean of the spectrum.
_FINENESS = 4  # of the spectrum, in points for each independent one

# The columns of the fit. The nonlinear terms come last, as there are none with two levels.
_BASELINE, _GAIN = slice(0, 4), slice(4, 7)
_NEIGHBOURS, _ECHOES = slice(7, 9), slice(9, _AFTER + 8)
_NONLINEAR = _AFTER + _BEFORE + 10


class Impairments(NamedTuple):
    """What one capture shows beside its noise. One that does not stand out of the noise is 0.

    Attributes
    ----------
    signal
        What a level of 1 adds to a level of 0, in the samples' unit.
    spill
        The share of a symbol that falls in its two neighbours. `bandwidth` turns it into hertz.
    echo
        The strongest echo from 2 to 24 symbols late, as a share of the symbol itself.
    distortion
        The rms distance of the levels from a straight line, as a share of their rms swing.
    hum
        The rms of tones and of the baseline's movement within the frame, in the samples' unit.
    fade_db
        By how much the light's gain changes from one end of the frame to the other.
    """

    signal: float
    spill: float
    echo: float
    distortion: float
    hum: float
    fade_db: float


class _InspectionDesign(NamedTuple):
    places: slice  # within a half: the symbols whose neighbours are known
    basis: Floats  # (2, symbols, regressors), orthonormal
    weights: Floats  # (2, regressors, regressors), from the basis to the regressors
    unit_variances: Floats  # (regressors), the variance of each weight in unit noise


def inspect(
    form: Format,
    filtered: Floats,
    versions: ArrayLike,
    kept: Floats | float = 1.0,
    faint: Floats | float = 0.0,
) -> tuple[Floats, Floats]:
    """Each frame's noise and row of `Impairments`, from the matched filter's (frames, symbols).

    `kept` is the share of white noise that the filter keeps: see `MatchedFilter.kept`. The noise
    holds as well where there is no frame. Tones with an rms under `faint` are left in the noise.
    """
    design, polarity = _design(form), signs(np.asarray(versions)).T[..., None]
    seen = filtered[:, preamble_places(form)[:, design.places]].swapaxes(0, 1) * polarity
    parts = seen @ design.basis
    left = seen - parts @ design.basis.mT
    free = np.full(len(filtered), 2.0 * (left.shape[2] - parts.shape[2]))
    tones = np.zeros(len(filtered))
    height, variance = _peaks(left)[1], np.square(left).mean(axis=(0, 2))
    has_tone = (height > _TONE) & (2 * height * variance > faint**2 * left.shape[2])
    for frame in np.flatnonzero(has_tone):
        found, left[:, frame] = _without_tones(design.basis, left[:, frame])
        parts[:, frame] -= (found.sum(axis=0)[:, None] @ design.basis)[:, 0]
        free[frame] -= 8 * len(found)
        tones[frame] = np.square(found.sum(axis=0)).mean()
    variance = np.square(left).sum(axis=(0, 2)) / free
    shown = _impairments(form, parts @ design.weights, polarity, variance, tones)
    return np.sqrt(variance / kept), shown


def bandwidth(symbol_rate: float, spill: float) -> float | None:
    """The corner in hertz of the one pole that would give this `spill`; None if none would."""
    taus = np.geomspace(1e-3, 10, 400)  # in symbols
    left = np.exp(-1 / taus)
    # The filter does best this late, and that is also the share of a symbol that it misses.
    late = taus * np.log(2 - left)
    far = taus * (1 - left) / (2 - left) * left  # beyond the neighbours
    spills = (late - far) / (1 - far)
    if not spills[0] < spill < spills[-1]:
        return None
    return symbol_rate / (math.tau * float(np.interp(spill, spills, taus)))


def _impairments(
    form: Format, fitted: Floats, polarity: Floats, variance: Floats, tones: Floats
) -> Floats:
    """Rows of `Impairments`, from each half's weights (2, frames, regressors)."""
    unit_variances = _design(form).unit_variances

    def shown(value: Floats, unit_variance: Floats | float) -> Floats:
        clear = np.square(value.T) > _SIGNIFICANT**2 * np.multiply.outer(unit_variance, variance)
        return np.asarray(value * clear.T)

    main, beside = fitted[..., _GAIN.start], fitted[..., _NEIGHBOURS].sum(axis=-1)
    gains = main + beside
    gain_variance = unit_variances[_GAIN.start] + unit_variances[_NEIGHBOURS].sum()
    signal, both = np.maximum(gains.mean(axis=0), 1e-150), fitted.mean(axis=0)
    echo = np.abs(shown(both[:, _ECHOES], unit_variances[_ECHOES] / 2)).max(axis=1)
    nonlinear = slice(_NONLINEAR, _NONLINEAR + min(2, form.order - 2))
    distortion = np.linalg.norm(shown(both[:, nonlinear], unit_variances[nonlinear] / 2), axis=1)

    # A fade moves the mean level with the gain. Hum moves it alone.
    reach = form.frame_symbols / (form.data_symbols + form.preamble_symbols / 2)
    baseline = fitted[..., _BASELINE] * polarity
    baseline[..., 0] -= gains
    baseline[..., 2] -= fitted[..., _GAIN.stop - 1]
    moved = shown(baseline[1, :, 0] - baseline[0, :, 0], 2 * (unit_variances[0] + gain_variance))
    curved = unit_variances[2:4] + unit_variances[_GAIN.stop - 1]
    curves = np.mean([np.square(shown(half[:, 2:], curved)) for half in baseline], axis=0)
    hum = np.sqrt(tones + np.square(moved * reach) / 12 + curves @ [1 / 5, 1 / 7])
    change = np.clip(shown(gains[1] - gains[0], 2 * gain_variance) / (2 * signal), -0.9, 0.9)
    fade_db = reach * 10 * np.log10((1 + change) / (1 - change))
    spill, swing = beside.mean(axis=0) / signal, signal * levels(form.order).std()
    return np.column_stack([signal, spill, echo / signal, distortion / swing, hum, fade_db])


def _peaks(left: Floats) -> tuple[Floats, Floats]:
    """The angular frequency at which both halves' spectrum is highest, and that over its mean."""
    size = _FINENESS << (left.shape[-1] - 1).bit_length()
    spectrum = rfft(left, size)
    power = (np.square(spectrum.real) + np.square(spectrum.imag)).sum(axis=0)
    height = power.max(axis=-1) / (power.mean(axis=-1) + 1e-300)
    return math.tau * power.argmax(axis=-1) / size, height


def _without_tones(basis: Floats, left: Floats) -> tuple[Floats, Floats]:
    """The tones (tones, 2, symbols) in one frame's residuals, and what is left without them."""
    times, rest = np.arange(left.shape[1]) - left.shape[1] / 2, left
    waves, weights = np.empty((len(times), 0)), np.empty((2, 0))
    for _ in range(_MOST_TONES):
        frequency, height = _peaks(rest)
        if height <= _TONE:
            break
        # The growing pair makes up for the error in the frequency.
        pair = np.column_stack([np.cos(frequency * times), np.sin(frequency * times)])
        waves = np.hstack([waves, pair, pair * (times / len(times))[:, None]])
        unexplained = waves - basis @ (basis.mT @ waves)
        weights = (np.linalg.pinv(unexplained) @ left[..., None])[..., 0]
        rest = left - (unexplained @ weights[..., None])[..., 0]
    each = (waves * weights[:, None]).reshape(2, len(times), -1, 4).sum(axis=-1)
    return np.moveaxis(each, -1, 0), rest


@lru_cache(maxsize=8)
def _design(form: Format) -> _InspectionDesign:
    """For version 0. It serves the others once their halves' signs are restored."""
    sent, places = preamble(form, 0) - 1, slice(_AFTER, -_BEFORE)
    count = sent.shape[1] - _AFTER - _BEFORE
    curves = legvander(np.linspace(-1, 1, count), 3).T

    def late(lag: int, values: Floats = sent) -> Floats:
        return values[:, _AFTER - lag :][:, :count]

    # Polynomials of the level with an rms of 1, and no part in common with a straight line.
    shapes = np.linalg.qr(legvander(levels(form.order) - 1, min(3, form.order - 1)))[0]
    index = np.rint((late(0) + 1) * (form.order - 1) / 2).astype(np.intp)
    nonlinear = [math.sqrt(form.order) * shape[index] for shape in shapes.T[2:]]
    decay = np.exp(-np.arange(sent.shape[1]) / _AFTER)
    tail = np.array([np.convolve(half, decay) for half in sent])  # as from AC coupling
    columns = [
        *np.broadcast_to(curves[:, None], (4, 2, count)),
        *(late(0) * curve for curve in curves[:3]),
        *(late(lag) for lag in (-1, *range(1, _AFTER + 1), *range(-_BEFORE, -1))),
        late(_AFTER, tail),
        *(late(lag) * curves[1] for lag in (-1, 1)),
        *nonlinear,
        *(term * curves[1] for term in nonlinear),
    ]
    basis, triangle = np.linalg.qr(np.stack(columns, axis=-1))
    inverse = np.linalg.inv(triangle)
    unit_variances = np.square(inverse).sum(axis=-1).mean(axis=0)
    return _InspectionDesign(places, basis, inverse.mT, unit_variances)


@dataclass(frozen=True, eq=False)
class Noisy:
    """A capture after `add_noise`.

    Attributes
    ----------
    samples
        With the noise added.
    own, added
        The noise that they had and the noise that was added, each as one symbol's deviation in the
        samples' unit.
    impairments
        What else the capture showed; None if no frame was found in it.
    """

    samples: Floats
    own: float
    added: float
    impairments: Impairments | None = None


def own_noise(form: Format, samples: ArrayLike, interval_s: float) -> float:
    """Measure the noise in a capture, whatever its spectrum, with a frame in it or without.

    Hum, tones, a fade within the frame, echoes and nonlinear levels do not count. One capture gives
    it to about 4%.

    Parameters
    ----------
    form
        The frame's layout.
    samples
        The capture, in any unit.
    interval_s
        The seconds between samples.

    Returns
    -------
    float
        One symbol's deviation after the matched filter, in the samples' unit.
    """
    return _own(form, MatchedFilter(form, samples, interval_s))[0]


def add_noise(
    form: Format,
    samples: ArrayLike,
    interval_s: float,
    wanted: float | None,
    generator: np.random.Generator,
) -> Noisy:
    """Add white Gaussian noise to bring a capture's noise up to a wanted level.

    Parameters
    ----------
    form, samples, interval_s
        As for `own_noise`.
    wanted
        One symbol's deviation, in the samples' unit. A noisier capture gets none. With None, the
        noise is only measured.
    generator
        Draws the noise.

    Returns
    -------
    Noisy
        The samples, and how much noise was theirs.
    """
    trace = MatchedFilter(form, samples, interval_s)
    own, impairments = _own(form, trace)
    if wanted is None:
        return Noisy(trace.samples, own, 0.0, impairments)
    added = math.sqrt(max(positive("wanted", wanted) ** 2 - own**2, 0))
    noise = generator.normal(0, added * math.sqrt(trace.per_symbol), len(trace.samples))
    return Noisy(trace.samples + noise, own, added, impairments)


def _own(form: Format, trace: MatchedFilter) -> tuple[float, Impairments | None]:
    lock = find(form, trace)
    edges = (lock or Lock(0.0, 1.0, 0)).edges(form)[None]
    versions = [lock.version if lock else 0]
    (noise,), (shown,) = inspect(form, trace.means(edges), versions, trace.kept(edges))
    return float(noise), of_the_path(shown, trace.per_symbol) if lock else None


def of_the_path(row: Floats, samples_per_symbol: float) -> Impairments:
    """A row of an inspection's impairments, less what the sampling itself brings."""
    shown = Impairments(*row.tolist())
    # An edge falls anywhere within a sample, which alone gives a spill of a quarter of one.
    spill = math.sqrt(max(max(shown.spill, 0) ** 2 - (0.25 / samples_per_symbol) ** 2, 0))
    return shown._replace(spill=spill)
