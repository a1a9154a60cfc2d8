import math
from dataclasses import replace

import pytest
from scipy import stats

from fsoharq.core import Link, derive
from fsoharq.errors import InputError

LINK = Link(
    distance_m=1000,
    wavelength_m=1550e-9,
    cn2=1.7e-14,
    aperture_m=0.2,
    beam_radius_m=2.5,
    jitter_m=0.3,
    responsivity_a_per_w=0.5,
    noise_a=1e-7,
)


def derived(**changes):
    return derive(replace(LINK, **changes))


@pytest.mark.parametrize(("km", "shapes"), [(4, (2.2965, 1.8219)), (6, (2.0639, 1.3418))])
def test_a_spherical_wave_on_a_point_gives_the_papers_turbulence(km, shapes):
    found = derived(distance_m=km * 1e3, wave="spherical", aperture_m=1e-5)
    assert (found.alpha, found.beta) == pytest.approx(shapes, abs=1e-4)


@pytest.mark.parametrize("wave", ["plane", "spherical"])
def test_weak_scintillation_is_the_rytov_variance_and_an_aperture_averages_it(wave):
    point, wide = (derived(cn2=1e-17, wave=wave, aperture_m=d) for d in (1e-5, 0.2))
    assert 1 / point.alpha + 1 / point.beta == pytest.approx(point.rytov_variance, rel=1e-3)
    assert wide.alpha > 5 * point.alpha
    assert wide.beta > 5 * point.beta


def test_the_plane_wave_rytov_variance():
    assert derived(cn2=1e-14).rytov_variance == pytest.approx(0.1991, abs=1e-4)


def test_pointing_loss_is_that_of_a_gaussian_beam_on_a_disc():
    def collected(offset):  # the beam's intensity is normal, with a deviation of half its radius
        return stats.ncx2.cdf((0.1 / 1.25) ** 2, 2, (offset / 1.25) ** 2)

    found = derive(LINK)
    assert found.collected == pytest.approx(collected(0), rel=1e-3)
    # At an offset r the loss is exp(−r²/(2σ²ξ²)).
    assert math.exp(-1 / (2 * 0.3**2 * found.xi**2)) == pytest.approx(
        collected(1) / collected(0), rel=1e-3
    )
    assert derived(jitter_m=0).xi == derived(beam_radius_m=1e-3).xi == math.inf


def test_snr_is_the_square_of_signal_over_noise_current():
    found = derived(attenuation_per_m=math.log(2) / 1000)
    assert found.transmittance == pytest.approx(0.5)
    assert 10 ** (found.snr_db / 10) == pytest.approx((0.5 * found.collected * 0.5 / 1e-7) ** 2)
    assert math.isfinite(derived(attenuation_per_m=10).snr_db)


@pytest.mark.parametrize(
    ("km", "exponent"), [(0.2, 0), (0.8, 0.3), (3, 0.82), (20, 1.3), (60, 1.6)]
)
def test_visibility_leaves_two_percent_of_green_light_and_more_infrared(km, exponent):
    green, infrared = (
        derived(distance_m=km * 1e3, visibility_m=km * 1e3, wavelength_m=nm * 1e-9).transmittance
        for nm in (550, 1100)
    )
    assert green == pytest.approx(0.02, rel=3e-3)
    assert math.log(green) / math.log(infrared) == pytest.approx(2**exponent)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"attenuation_per_m": 1e-4, "visibility_m": 1e4}, "not both"),
        ({"wavelength_m": 1550}, "wavelength_m"),
        ({"jitter_m": -1}, "jitter_m"),
        ({"cn2": math.nan}, "cn2"),
        ({"visibility_m": 0}, "visibility_m"),
        ({"wave": "gaussian"}, "plane, spherical"),
    ],
)
def test_a_bad_link_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        replace(LINK, **changes)
