"""From a physical link, horizontal or from a satellite, to the channel's α, β and ξ, and its SNR.

On a slant path the turbulence is that of weak-fluctuation theory for a plane wave, through the
Hufnagel-Valley profile. The Earth's rotation and refraction are left out.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
import scipy
from scipy.special import j0, j1

from ...errors import InputError, typed
from ..checks import Floats, number, one_of
from .model import MOST_SHAPE

LIGHT_M_PER_S = 299_792_458.0
_EARTH_RADIUS_M = 6.371e6
_EARTH_GM = 3.986004418e14  # m³/s²
_TOP_M = 20e3  # where ITU-R P.1622 ends the Hufnagel-Valley profile
_LAYERS, _COARSE_LAYERS, _FREQUENCIES = 2000, 80, 600
_LOWEST_TRUSTED_DEG, _MOST_WEAK_RYTOV = 20.0, 1.0

# For each wave: the Rytov variance's factor, then the factors of g and p in the large-scale term.
_WAVES = {"plane": (1.23, 0.65, 1.11), "spherical": (0.5, 0.18, 0.56)}

# Far wider than any real link, yet narrow enough that no formula overflows.
_HORIZONTAL_RANGES = {
    "distance_m": (1e-3, 1e9),
    "wavelength_m": (1e-8, 1e-3),
    "cn2": (1e-24, 1e-6),
    "aperture_m": (1e-6, 100.0),
    "beam_radius_m": (1e-6, 1e6),
    "jitter_m": (0.0, 1e6),
    "responsivity_a_per_w": (1e-6, 1e9),
    "noise_a": (1e-24, 1.0),
}
SLANT_RANGES = {
    "altitude_m": (100e3, 1e9),
    "elevation_deg": (1.0, 90.0),
    "wavelength_m": (2e-7, 2e-5),
    "aperture_m": (0.0, 100.0),
    "ground_cn2": (0.0, 1e-10),
    "wind_m_per_s": (0.0, 100.0),
    "station_height_m": (0.0, 10e3),
    "zenith_extinction_db": (0.0, 100.0),
}


@dataclass(frozen=True, kw_only=True)
class Link:
    """A horizontal free-space link, in SI units.

    Parameters
    ----------
    distance_m, wavelength_m
        In metres.
    cn2
        The refractive-index structure constant, in m^(−2/3).
    wave
        "plane" or "spherical".
    aperture_m
        The receiver's diameter.
    beam_radius_m
        The 1/e² radius at the receiver.
    jitter_m
        The standard deviation of the beam's offset on each axis, at the receiver; 0 for none.
    attenuation_per_m, visibility_m
        The air's loss, as b in e^(−bL) or by Kim's model. With neither there is none.
    responsivity_a_per_w
        The photodiode's, in amperes a watt.
    noise_a
        The noise current's standard deviation, in amperes.
    """

    distance_m: float
    wavelength_m: float
    cn2: float
    wave: Literal["plane", "spherical"] = "plane"
    aperture_m: float
    beam_radius_m: float
    jitter_m: float
    attenuation_per_m: float | None = None
    visibility_m: float | None = None
    responsivity_a_per_w: float
    noise_a: float

    def __post_init__(self) -> None:
        one_of("wave", self.wave, _WAVES)
        for name, (low, high) in _HORIZONTAL_RANGES.items():
            number(name, getattr(self, name), low, high)
        if self.attenuation_per_m is not None and self.visibility_m is not None:
            raise InputError(
                "Give the attenuation or the visibility, not both: one sets the other."
            )
        if self.attenuation_per_m is not None:
            number("attenuation_per_m", self.attenuation_per_m, 0, 1e3)
        if self.visibility_m is not None:
            number("visibility_m", self.visibility_m, 0.1, 1e9)


@dataclass(frozen=True)
class Derived:
    """A link as the theory sees it.

    Attributes
    ----------
    alpha, beta, xi
        The arguments of its `Channel`.
    snr_db
        10·log10 γ̄, the SNR at 1 W and z = 1.
    rytov_variance
        That of the link's own wave type.
    collected
        A0, the share of a centred beam that the aperture takes.
    transmittance
        h_l, the share of the light that the air passes.
    """

    alpha: float
    beta: float
    xi: float
    snr_db: float
    rytov_variance: float
    collected: float
    transmittance: float


@typed
def derive(link: Link) -> Derived:
    """Work out the channel and the SNR of a physical link.

    The models are turbulence with aperture averaging, Gaussian-beam pointing error and Beer-Lambert
    loss.

    Parameters
    ----------
    link
        Its geometry, weather and receiver.

    Returns
    -------
    Derived
        α, β, ξ and the SNR in dB.
    """
    strength = _WAVES[link.wave][0]
    k = 2 * math.pi / link.wavelength_m
    rytov = strength * link.cn2 * k ** (7 / 6) * link.distance_m ** (11 / 6)
    g = k * link.aperture_m**2 / (4 * link.distance_m)
    large_scale, small_scale = _log_variances(link.wave, rytov, g)

    v = math.sqrt(math.pi / 2) * link.aperture_m / 2 / link.beam_radius_m
    collected = math.erf(v) ** 2
    xi = math.inf  # also where the beam is far narrower, and e^(v²) would overflow
    if link.jitter_m and v < 20:
        widening = math.sqrt(math.pi) * math.erf(v) * math.exp(v * v) / (2 * v)
        xi = link.beam_radius_m * math.sqrt(widening) / (2 * link.jitter_m)

    depth = _attenuation_per_m(link) * link.distance_m
    clear_air_db = 20 * math.log10(link.responsivity_a_per_w * collected / link.noise_a)
    return Derived(
        alpha=1 / math.expm1(large_scale),
        beta=1 / math.expm1(small_scale),
        xi=xi,
        snr_db=clear_air_db - 20 * depth / math.log(10),
        rytov_variance=rytov,
        collected=collected,
        transmittance=math.exp(-depth),
    )


def _log_variances(wave: str, rytov: float, g: float) -> tuple[float, float]:
    """ln(1 + 1/α) and ln(1 + 1/β). g is kD²/(4L), which is 0 for a point receiver."""
    (_, of_g, of_p), p = _WAVES[wave], rytov ** (6 / 5)
    large_scale = 0.49 * rytov / (1 + of_g * g + of_p * p) ** (7 / 6)
    small_scale = 0.51 * rytov * (1 + 0.69 * p) ** (-5 / 6) / (1 + 0.9 * g + 0.62 * g * p)
    return large_scale, small_scale


def _attenuation_per_m(link: Link) -> float:
    """The given attenuation, or Kim's from the visibility."""
    if link.visibility_m is None:
        return link.attenuation_per_m or 0.0
    km = link.visibility_m / 1e3
    if km > 6:
        exponent = 1.6 if km > 50 else 1.3
    else:
        exponent = 0.16 * km + 0.34 if km > 1 else max(km - 0.5, 0.0)
    return 3.91 / link.visibility_m * math.pow(link.wavelength_m / 550e-9, -exponent)


@dataclass(frozen=True)
class SlantPath:
    """A satellite's downlink at one elevation.

    Parameters
    ----------
    altitude_m
        The orbit's, in metres.
    elevation_deg
        Above the horizon, in degrees.
    wavelength_m, aperture_m
        In metres. The aperture is the receiver's diameter, and 0 is a point.
    ground_cn2, wind_m_per_s
        A, in m^(−2/3), and the rms wind w of the Hufnagel-Valley profile.
    station_height_m
        Where in that profile the path ends, in metres above the ground.
    zenith_extinction_db
        The light that the air absorbs and scatters straight overhead, in dB.
    """

    altitude_m: float
    elevation_deg: float
    wavelength_m: float = 1550e-9
    aperture_m: float = 0.0
    ground_cn2: float = 1.7e-14
    wind_m_per_s: float = 21.0
    station_height_m: float = 0.0
    zenith_extinction_db: float = 0.0

    def __post_init__(self) -> None:
        for name, (low, high) in SLANT_RANGES.items():
            number(name, getattr(self, name), low, high)


@dataclass(frozen=True)
class Downlink:
    """What a slant path does to the light.

    Attributes
    ----------
    elevation_deg, from_zenith_s
        The satellite's place on its pass, in degrees and in seconds from overhead.
    range_m, round_trip_s
        In metres and seconds.
    loss_db
        The light lost against the zenith, in dB. The SNR falls by twice as much.
    rytov_variance
        For a point receiver.
    scintillation_index, alpha, beta
        Those of the turbulence behind the aperture, with no pointing error.
    coherence_time_s
        The lag, in seconds, at which the scintillation's covariance falls to 1/e.
    """

    elevation_deg: float
    from_zenith_s: float
    range_m: float
    round_trip_s: float
    loss_db: float
    rytov_variance: float
    scintillation_index: float
    alpha: float
    beta: float
    coherence_time_s: float

    @property
    def caveat(self) -> str | None:
        """Why the theory may not hold here, in a sentence; None if it should."""
        if self.rytov_variance > _MOST_WEAK_RYTOV:
            why = f"The Rytov variance is {self.rytov_variance:.3g}"
        elif self.elevation_deg < _LOWEST_TRUSTED_DEG:
            why = f"The elevation is under {_LOWEST_TRUSTED_DEG:g}°"
        else:
            return None
        return (
            f"{why}, where the theory of weak turbulence is strained. Take the scintillation and "
            "its coherence time as rough."
        )


@typed
@lru_cache(maxsize=4096)
def downlink(path: SlantPath) -> Downlink:
    """Work out the range, loss, turbulence and times of a slant path.

    Parameters
    ----------
    path
        The orbit, the elevation, the receiver and the air.

    Returns
    -------
    Downlink
        In SI units.

    Examples
    --------
    >>> from fsoharq.core import SlantPath, downlink
    >>> found = downlink(SlantPath(altitude_m=500e3, elevation_deg=30, aperture_m=0.4))
    >>> round(found.range_m / 1e3), round(found.scintillation_index, 3)
    (909, 0.02)
    """
    sine, range_m = _sine(path), _range_m(path)
    heights_m, strengths = _layers(path, _LAYERS)
    moment = float(strengths @ heights_m ** (5 / 6))
    rytov = 2.253 * (2 * math.pi / path.wavelength_m) ** (7 / 6) * sine ** (-11 / 6) * moment
    scale_height_m = (float(strengths @ heights_m**2) / moment) ** (6 / 7)
    fresnel = path.aperture_m**2 * sine / (scale_height_m * path.wavelength_m)
    large, small = _log_variances("plane", rytov, 0.0)
    # The Rytov variance never saturates, but an aperture sees no more than a point does.
    index = min(rytov / (1 + 1.1 * fresnel ** (7 / 6)), math.expm1(large + small))
    kept = math.log1p(index) / (large + small)  # of each scale, so that α and β give that index
    elevation = math.radians(path.elevation_deg)
    along = math.atan2(range_m * math.cos(elevation), _EARTH_RADIUS_M + range_m * sine)
    extinction_db = path.zenith_extinction_db * (1 / sine - 1)
    return Downlink(
        elevation_deg=path.elevation_deg,
        from_zenith_s=round(along / _orbital_rate(path), 9),
        range_m=range_m,
        round_trip_s=2 * range_m / LIGHT_M_PER_S,
        loss_db=20 * math.log10(range_m / path.altitude_m) + extinction_db,
        rytov_variance=rytov,
        scintillation_index=index,
        alpha=min(1 / math.expm1(kept * large), MOST_SHAPE),
        beta=min(1 / math.expm1(kept * small), MOST_SHAPE),
        coherence_time_s=lag_at(path, 1 / math.e),
    )


def lag_at(path: SlantPath, correlation: float) -> float:
    """The seconds in which the scintillation's covariance falls to this share, by frozen flow.

    Each layer's Kolmogorov spectrum is filtered by its distance and by the aperture. It crosses
    the beam with the wind, and with the telescope's slew at right angles to that.
    """
    heights_m, strengths = _layers(path, _COARSE_LAYERS)
    distances_m, range_m = heights_m[:, None] / _sine(path), _range_m(path)
    slew = _orbital_rate(path) * (range_m + _EARTH_RADIUS_M * _sine(path)) / range_m  # rad/s
    winds = 5 + 30 * np.exp(-(((heights_m[:, None] + path.station_height_m - 9400) / 4800) ** 2))
    speeds = np.hypot(slew * distances_m, winds)
    kappa = np.geomspace(0.03 / max(path.aperture_m, 0.5), 3e3, _FREQUENCIES)  # rad/m
    phase = kappa**2 * distances_m * path.wavelength_m / (4 * math.pi)
    radius = np.maximum(kappa * path.aperture_m / 2, 1e-9)
    # sin², which is replaced by its mean where it swings faster than the frequencies are spaced
    diffraction = (1 - np.cos(2 * phase) * np.exp(-((phase / 30) ** 4))) / 2
    spectra = strengths[:, None] * kappa ** (-5 / 3) * diffraction * (2 * j1(radius) / radius) ** 2

    def excess(lag_s: float) -> float:
        return float((spectra * j0(kappa * speeds * lag_s)).sum() / spectra.sum()) - correlation

    longest_s = 1e-4
    while excess(longest_s) > 0:
        longest_s *= 3
    return float(scipy.optimize.brentq(excess, 0, longest_s, rtol=1e-4))


def _layers(path: SlantPath, count: int) -> tuple[Floats, Floats]:
    """Each layer's height above the station, and its Cn² times its thickness."""
    # They are thinnest near the ground.
    edges_m = (_TOP_M - path.station_height_m) * np.linspace(0, 1, count + 1) ** 2
    above_m = (edges_m[1:] + edges_m[:-1]) / 2
    h = above_m + path.station_height_m
    high = 0.00594 * (path.wind_m_per_s / 27) ** 2 * (1e-5 * h) ** 10 * np.exp(-h / 1000)
    cn2 = high + 2.7e-16 * np.exp(-h / 1500) + path.ground_cn2 * np.exp(-h / 100)
    return above_m, cn2 * np.diff(edges_m)


def _sine(path: SlantPath) -> float:
    return math.sin(math.radians(path.elevation_deg))


def _range_m(path: SlantPath) -> float:
    below_m = _EARTH_RADIUS_M * _sine(path)
    square = below_m**2 + path.altitude_m * (2 * _EARTH_RADIUS_M + path.altitude_m)
    return math.sqrt(square) - below_m


def _orbital_rate(path: SlantPath) -> float:
    """In radians a second, about the Earth's centre."""
    return math.sqrt(_EARTH_GM / (_EARTH_RADIUS_M + path.altitude_m) ** 3)
