"""From a physical link to the channel's α, β and ξ, and its SNR."""

import math
from dataclasses import dataclass
from typing import Literal

from ...errors import InputError, typed
from ..checks import number, one_of

LIGHT_M_PER_S = 299_792_458.0

# For each wave: the Rytov variance's factor, then the factors of g and p in the large-scale term.
_WAVES = {"plane": (1.23, 0.65, 1.11), "spherical": (0.5, 0.18, 0.56)}

# Far wider than any real link, yet narrow enough that no formula overflows.
_RANGES = {
    "distance_m": (1e-3, 1e9),
    "wavelength_m": (1e-8, 1e-3),
    "cn2": (1e-24, 1e-6),
    "aperture_m": (1e-6, 100.0),
    "beam_radius_m": (1e-6, 1e6),
    "jitter_m": (0.0, 1e6),
    "responsivity_a_per_w": (1e-6, 1e9),
    "noise_a": (1e-24, 1.0),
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
        for name, (low, high) in _RANGES.items():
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
    large_scale, small_scale = log_variances(link.wave, rytov, g)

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


def log_variances(wave: str, rytov: float, g: float) -> tuple[float, float]:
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
