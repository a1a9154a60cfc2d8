"""Every law of a fade is held to one contract, and every model to mpmath."""

import json
import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from fsoharq.core import Channel, Fading, Recording, meijer_cdf, meijer_pdf
from fsoharq.core.channel.catalogue import describe, from_plain, to_plain
from fsoharq.core.channel.recording import PowerTail, TailedRecording
from fsoharq.core.channel.turbulence import (
    ExponentiatedWeibull,
    FisherSnedecor,
    Lognormal,
    power_law,
    why_no_asymptote,
)
from fsoharq.errors import InputError

INF = math.inf
USUAL = [
    Lognormal(0.3),
    Lognormal(0.8, 1.5),
    ExponentiatedWeibull(4.5, 0.9),
    ExponentiatedWeibull(4.5, 0.9, 1.2),
    ExponentiatedWeibull(0.6, 3, 4),
    FisherSnedecor(2.3, 4.5),
    FisherSnedecor(2.3, 4.5, 3),
    FisherSnedecor(9, 2.2, 1.1),
    FisherSnedecor(INF, 6, 2),
    FisherSnedecor(3, INF, 4),
]
CORNERS = [
    Lognormal(0.001, 0.3),
    Lognormal(5, 100),
    ExponentiatedWeibull(1e4, 0.3, 2),
    ExponentiatedWeibull(0.05, 500),
    FisherSnedecor(0.2, 1.01),
    FisherSnedecor(4, 5, 2),
    FisherSnedecor(INF, 900),
]
GAMMAS = [Channel(2.296, 1.822, 4), Channel(INF, 3), Channel(8, INF, 2)]
SAMPLES = np.random.default_rng(0).gamma(3, size=20_000)
TIMED = Recording(SAMPLES, 5000, 1e-4)
TAIL = PowerTail(float(TIMED.ppf(0.01)), 2.8, 50, 40)
RECORDINGS = [Recording(SAMPLES), TIMED, TailedRecording(TIMED, TAIL)]


def close(expected, rel):
    return pytest.approx(expected, rel=rel, abs=0)


@pytest.mark.parametrize("law", USUAL + CORNERS + GAMMAS + RECORDINGS, ids=repr)
def test_every_law_keeps_the_contract(law):
    assert isinstance(law, Fading)
    cdf = law.cdf(np.r_[-1, 0, np.geomspace(1e-300, 1e300, 6000), INF])
    assert (cdf[0], cdf[1], cdf[-1]) == (0, 0, 1)
    assert (np.diff(cdf) >= 0).all()
    u = np.array([1e-4, 0.003, 0.25, 0.9, 0.9999])
    if type(law) is not Recording:
        u = np.r_[1e-19, 1e-9, u]
    assert law.cdf(law.ppf(u)) == close(u, 1e-9)
    assert np.isnan(law.ppf([-0.1, 1.1, math.nan])).all()
    for method in (law.cdf, law.ppf):
        assert method(np.full((2, 3), 0.5)).shape == (2, 3)
        assert isinstance(method(0.5), float)

    z = law.rvs(5000, 1)
    assert stats.kstest(z, law.cdf).pvalue > 1e-3
    assert (z == law.rvs(5000, np.random.default_rng(1))).all()

    values, fades = to_plain(law)
    assert {from_plain(json.loads(json.dumps(values, allow_nan=False)), fades)} == {law}
    assert pickle.loads(pickle.dumps(law)) == law


@pytest.mark.parametrize("model", USUAL + GAMMAS, ids=repr)
def test_the_density_has_the_stated_mean(model):
    t = np.linspace(-40, 40, 8001)
    assert np.trapezoid(model.pdf(np.exp(t)) * np.exp(2 * t), t) == close(model.mean(), 1e-9)


def turbulence_cdf(model):
    """From each model's definition, with nothing of the product's."""
    if isinstance(model, Lognormal):
        return lambda x: mp.ncdf(mp.log(x) / model.sigma + model.sigma / 2)
    if isinstance(model, ExponentiatedWeibull):
        alpha, beta = mp.mpf(model.alpha), mp.mpf(model.beta)
        mean = mp.quad(
            lambda u: (-mp.log1p(-(u ** (1 / alpha)))) ** (1 / beta), [0, 0.5, 1 - 1e-14]
        )
        return lambda x: (-mp.expm1(-min((x * mean) ** beta, 99))) ** alpha
    a, b = model.a, model.b
    if a == INF:
        return lambda x: mp.gammainc(b, (b - 1) / x, regularized=True)
    if b == INF:
        return lambda x: mp.gammainc(a, 0, min(a * x, 99), regularized=True)
    return lambda x: mp.betainc(a, b, 0, a * x / (a * x + b - 1), regularized=True)


@pytest.mark.parametrize("model", USUAL + CORNERS, ids=repr)
def test_the_cdf_and_the_density_match_mpmath(model):
    below, p = turbulence_cdf(model), model.xi**2
    knees = np.log(type(model)(*list(vars(model).values())[:-1]).ppf([1e-25, 1e-4, 0.5, 1 - 1e-15]))
    for z in map(float, model.ppf([1e-20, 1e-4, 0.7])):
        if p == INF:
            with mp.workdps(30):
                cdf = float(below(mp.mpf(z)))
                pdf = float(below(z + mp.mpf(z) * 1e-14) - below(mp.mpf(z))) / (z * 1e-14)
        else:  # U = e^(−w), and the integrand is scaled, since quad's tolerance is absolute
            stops = sorted({0, 5, 100, *np.clip(p * (knees - math.log(z)), 0, 100)})
            scale = float(model.cdf(z))
            part = mp.quad(lambda w: below(z * mp.exp(w / p)) * mp.exp(-w) / scale, stops)  # noqa: B023
            cdf = float(part) * scale
            pdf = p * (cdf - float(below(mp.mpf(z)))) / z
        assert model.cdf(z) == close(cdf, 1e-9)
        assert model.pdf(z) == close(pdf, 1e-8)


@pytest.mark.parametrize("channel", GAMMAS[1:], ids=repr)
def test_an_infinite_shape_is_the_limit_of_large_ones(channel):
    large = Channel(min(channel.alpha, 1e6), min(channel.beta, 1e6), channel.xi)
    for z in channel.ppf([1e-20, 1e-4, 0.7]):
        assert channel.cdf(z) == close(meijer_cdf(channel, z, digits=17), 1e-10)
        assert channel.pdf(z) == close(meijer_pdf(channel, z, digits=17), 1e-9)
        assert channel.cdf(z) == close(large.cdf(z), 1e-4)


@pytest.mark.parametrize("model", USUAL[1:] + GAMMAS, ids=repr)
def test_the_asymptote_is_the_limit_and_an_upper_bound(model):
    law = power_law(model)
    z = model.ppf(np.geomspace(1e-100, 0.99, 50))
    ratio = np.exp(law.log_scale) * z**law.diversity / model.cdf(z)
    assert ratio[0] == close(1, 1e-9)
    assert (ratio > 1 - 1e-10).all()
    assert why_no_asymptote(model) is None


@pytest.mark.parametrize(
    ("law", "why"),
    [
        (Lognormal(0.3), "faster than any power"),
        (FisherSnedecor(INF, 5), "faster than any power"),
        (FisherSnedecor(4, 5, 2), "coincide"),
        (ExponentiatedWeibull(2, 2, 2), "coincide"),
        (RECORDINGS[2], "recording"),
    ],
)
def test_a_missing_asymptote_is_explained(law, why):
    assert power_law(law) is None
    assert why in why_no_asymptote(law)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Lognormal(0), "sigma"),
        (lambda: ExponentiatedWeibull(INF, 2), "alpha"),
        (lambda: FisherSnedecor(2, 1), "b must"),
        (lambda: FisherSnedecor(INF, INF), "both"),
        (lambda: Channel(INF, INF), "both"),
        (lambda: from_plain({"model": "malaga"}), "malaga"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_descriptions():
    assert describe(Channel(INF, 8.5, 2)) == "Gamma-Gamma, α = ∞, β = 8.5, ξ = 2"
    assert describe(Lognormal(0.3)) == "Lognormal, σ = 0.3, no pointing error"
    assert "exponent 2.8 for its deepest 1%" in describe(RECORDINGS[2])


def test_a_recording_keeps_its_order_only_with_an_interval():
    assert RECORDINGS[0].in_order is None
    assert TIMED.in_order == pytest.approx(SAMPLES / SAMPLES.mean())
    assert Recording.in_time(TIMED.in_order[::-1], 1e-4, 5000) != TIMED != RECORDINGS[2]


def test_a_tail_goes_on_below_the_deepest_sample_and_says_how_surely():
    tailed = RECORDINGS[2]
    assert tailed.cdf(TAIL.level / 1000) == close(0.01 * 1000**-2.8, 1e-12)
    assert tailed.cdf(1.0) == TIMED.cdf(1.0)
    assert tailed.too_short_for(0.006) is None
    low, high = tailed.interval(1e-6)
    assert low < 1e-7 < 1e-5 < high < 1e-4
    assert f"{low:.2g} to {high:.2g}" in tailed.too_short_for(1e-6)
