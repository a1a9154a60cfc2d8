"""A satellite's downlink, against ITU-R P.1622 and values worked out separately."""

import math

import pytest

from fsoharq.core import Channel, SlantPath, downlink
from fsoharq.core.channel.link import lag_at
from fsoharq.errors import InputError


@pytest.mark.parametrize(
    ("wind", "variances"), [(21, [0.23, 0.13, 0.10, 0.07]), (30, [0.36, 0.21, 0.16, 0.10])]
)
def test_rytov_variances_are_those_of_itu_r_p1622_table_2(wind, variances):
    paths = [
        SlantPath(500e3, 75, nm * 1e-9, wind_m_per_s=wind, station_height_m=5.5)
        for nm in (532, 850, 1064, 1550)
    ]
    assert [round(downlink(path).rytov_variance, 2) for path in paths] == variances


@pytest.mark.parametrize(
    ("elevation", "seconds", "range_km", "rytov", "index", "lags_ms"),
    [
        (20, 148, 1193, 0.445, 0.059, [1.1, 1.7]),
        (30, 104, 909, 0.222, 0.020, [0.8, 1.5]),
        (60, 37, 571, 0.081, 0.0040, [0.5, 1.0]),
        (90, 0, 500, 0.062, 0.0026, [0.4, 0.9]),
    ],
)
def test_a_pass_at_500_km(elevation, seconds, range_km, rytov, index, lags_ms):
    found = downlink(SlantPath(500e3, elevation, aperture_m=0.4))
    assert (round(found.from_zenith_s), round(found.range_m / 1e3)) == (seconds, range_km)
    assert found.round_trip_s == pytest.approx(2 * range_km / 299_792, rel=1e-3)
    assert round(found.rytov_variance, 3) == rytov
    assert float(f"{found.scintillation_index:.2g}") == index
    lags_s = [lag_at(SlantPath(500e3, elevation, aperture_m=size), 0.5) for size in (0.05, 0.4)]
    assert [round(1e3 * each, 1) for each in lags_s] == lags_ms
    assert lags_s[1] < found.coherence_time_s < 1.4 * lags_s[1]
    fades = Channel(found.alpha, found.beta, math.inf).rvs(50_000, 1)
    assert fades.var() == pytest.approx(index, rel=0.04)
    assert found.caveat is None


def test_the_loss_is_that_of_the_range_and_the_air():
    found = downlink(SlantPath(500e3, 30, zenith_extinction_db=0.7))
    assert found.loss_db == pytest.approx(20 * math.log10(909.4 / 500) + 0.7, abs=1e-3)


def test_low_elevations_and_strong_turbulence_strain_the_theory():
    assert "20°" in downlink(SlantPath(500e3, 15)).caveat
    assert "Rytov" in downlink(SlantPath(500e3, 21, 532e-9)).caveat
    assert downlink(SlantPath(500e3, 1)).scintillation_index < 1.5  # It saturates.
    with pytest.raises(InputError, match="elevation_deg"):
        SlantPath(500e3, 0)
