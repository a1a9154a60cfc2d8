import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference_values import MODERATE, channel_of, rows
from scipy import stats

from fsoharq.core import Channel, Fading, meijer_cdf, meijer_pdf, series_cdf
from fsoharq.core.channel.turbulence import power_law
from fsoharq.errors import InputError

POLES = [Channel(3, 3, 2), Channel(4, 2), Channel(5.5, 2.25, 1.5), Channel(4, 4, 2)]
CORNERS = [Channel(0.5, 0.5, 0.3), Channel(200, 0.5), Channel(200, 200, 0.3), Channel(200, 200)]
REGULAR = [MODERATE, Channel(4.2, 2.6, 1.1), Channel(1.342, 2.064), Channel(48, 45.5, 3.3)]
shapes = st.floats(math.log(0.1), math.log(1000)).map(math.exp)


def close(expected, rel):
    return pytest.approx(expected, rel=rel, abs=0)


def test_cdf_matches_the_reference():
    for row in rows("cdf"):
        assert channel_of(row).cdf(float(row["z"])) == close(float(row["cdf"]), 1e-11), row


@pytest.mark.parametrize("channel", POLES + CORNERS + REGULAR, ids=str)
def test_cdf_and_pdf_match_the_closed_forms_down_to_1e_30(channel):
    for z in channel.ppf([1e-30, 1e-8, 0.4, 0.999]):
        z = max(z, 1e-300)
        assert channel.cdf(z) == close(meijer_cdf(channel, z, digits=17), 1e-10)
        assert channel.pdf(z) == close(meijer_pdf(channel, z, digits=17), 1e-9)


@pytest.mark.parametrize("channel", REGULAR, ids=str)
def test_the_appendix_series_is_the_closed_form(channel):
    for z in (1e-4, 0.3, 3.0):
        assert series_cdf(channel, z) == close(meijer_cdf(channel, z), 1e-14)


@pytest.mark.parametrize("digits", [0, -10, 2.5, 10**9])
@pytest.mark.parametrize("form", [meijer_cdf, meijer_pdf, series_cdf])
def test_a_precision_that_means_nothing_is_refused(form, digits):
    with pytest.raises(InputError, match="digits"):
        form(MODERATE, 0.1, digits)


@pytest.mark.parametrize("channel", POLES, ids=str)
def test_the_series_is_refused_at_its_poles(channel):
    with pytest.raises(InputError, match="pole"):
        series_cdf(channel, 0.3)


@pytest.mark.parametrize("channel", [*REGULAR, Channel(4, 2)], ids=str)
def test_the_asymptote_is_the_limit_and_an_upper_bound_in_both_regimes(channel):
    law = power_law(channel)
    z = np.geomspace(1e-25, 10, 50)
    ratio = np.exp(law.log_scale) * z**law.diversity / channel.cdf(z)
    assert law.diversity == min(channel.alpha, channel.beta, channel.xi**2)
    assert ratio[0] == close(1, 1e-9)
    assert (ratio > 1 - 1e-11).all()


def test_there_is_no_asymptote_only_where_the_two_least_poles_coincide():
    assert power_law(Channel(3, 3, 2)) is None
    assert power_law(Channel(5, 1.21, 1.1)) is None  # 1.1² is not 1.21 in floating point
    assert power_law(Channel(3, 3, 1)).diversity == 1


@given(shapes, shapes, shapes | st.just(math.inf))
def test_any_channel_is_a_distribution(alpha, beta, xi):
    channel = Channel(alpha, beta, xi)
    cdf = channel.cdf(np.r_[-1, 0, np.geomspace(1e-300, 0.01, 300), np.geomspace(0.02, 1e9, 3000)])
    assert cdf[0] == cdf[1] == 0
    assert cdf[-1] == channel.cdf(math.inf) == 1
    assert (np.diff(cdf) >= 0).all()
    u = np.r_[np.geomspace(max(1e-30, cdf[2]), 0.5, 40), 1 - np.geomspace(0.4, 1e-9, 20)]
    assert channel.cdf(channel.ppf(u)) == close(u, 1e-10)

    t = np.linspace(-60, 12, 20001)
    mean = np.trapezoid(channel.pdf(np.exp(t)) * np.exp(2 * t), t)
    assert mean == close(1 / (1 + xi**-2), 1e-8)


def test_ends_and_shapes():
    assert MODERATE.ppf([0, 1]).tolist() == [0, math.inf]
    assert np.isnan(MODERATE.ppf([-0.1, 1.1, math.nan])).all()
    assert MODERATE.pdf([-1, 0, math.inf]).tolist() == [0, 0, 0]
    for method in (MODERATE.pdf, MODERATE.cdf, MODERATE.ppf):
        assert method(np.full((2, 3), 0.5)).shape == (2, 3)
        assert method([]).shape == (0,)
        assert isinstance(method(0.5), float)


@pytest.mark.parametrize("channel", REGULAR, ids=str)
def test_draws_follow_the_cdf_and_the_seed(channel):
    z = channel.rvs(50_000, 1)
    assert stats.kstest(z, channel.cdf).pvalue > 1e-3
    assert (z == channel.rvs(50_000, np.random.default_rng(1))).all()


def test_a_channel_is_a_value():
    assert isinstance(MODERATE, Fading)
    assert {pickle.loads(pickle.dumps(MODERATE))} == {Channel(2.296, 1.822, 4.0)}


@pytest.mark.parametrize("bad", [0, -1, math.nan, "2", True, None])
@pytest.mark.parametrize("name", ["alpha", "beta", "xi"])
def test_bad_parameters_are_named(name, bad):
    with pytest.raises(InputError, match=name):
        Channel(**{"alpha": 2, "beta": 3, name: bad})


def test_slow_libraries_load_only_when_needed_and_the_modems_before_any_capture():
    slow = {"cvxpy", "mpmath", "scipy.stats", "scipy.optimize", "scipy.ndimage", "matplotlib"}
    code = "import sys; from fsoharq.core import *; print(*sys.modules)\n"
    code += "Code().format(1); print(*sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    imported, coded = (set(line.split()) for line in printed.splitlines())
    assert not slow & imported
    assert {"scipy.linalg", "scipy.ndimage"} <= coded
