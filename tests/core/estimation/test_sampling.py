import numpy as np
import pytest
from scipy import stats

from fsoharq.core.estimation.sampling import BLOCK, draw, edges, proposal_cdf, shares_sent
from fsoharq.errors import InputError


def test_draws_never_change_since_resumed_runs_rely_on_them():
    stratified, plain = draw("stratified", 1, 2, 3), draw("plain", 2**100, 0, 7)
    assert stratified.stratum[[0, 1, -1]].tolist() == [327, 628, 784]
    assert stratified.u[[0, 1, -1]].tolist() == [
        7.348324503688085e-06,
        0.003202161279476214,
        0.0720733593182055,
    ]
    assert stratified.weight[[0, 1, -1]].tolist() == [
        0.0001533266039141258,
        0.06643133870911466,
        1.4422106124974334,
    ]
    assert plain.u[[0, 1, -1]].tolist() == [
        0.9384667924382301,
        0.35433718920142165,
        0.015679608563393788,
    ]


@pytest.mark.parametrize("sampling", ["stratified", "plain"])
def test_each_seed_point_and_block_has_its_own_fades(sampling):
    keys = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (2**32, 0, 0)]
    u = np.concatenate([draw(sampling, *key).u for key in keys])
    assert np.unique(u).size == len(keys) * BLOCK
    assert ((u > 0) & (u < 1)).all()


def test_plain_draws_are_uniform_and_unweighted():
    u, weight, stratum = draw("plain", 5, 0, 0)
    assert stats.kstest(u, "uniform").pvalue > 0.01
    assert (weight == 1).all()
    assert (stratum == 0).all()


def test_strata_follow_the_documented_density():
    def integral(u):
        return np.log1p(u / 1e-8) - 0.5 * np.log1p(-u / 1.01)

    u = np.array([1e-9, 1e-6, 1e-3, 0.3, 0.9, 0.999])
    assert proposal_cdf("stratified", u) == pytest.approx(integral(u) / integral(1), rel=0.015)
    widths = np.diff(edges("stratified"))
    assert widths[1:] / widths[:-1] == pytest.approx(1, abs=0.05)


def test_every_aligned_run_of_packets_is_evenly_spread():
    stratum = draw("stratified", 3, 1, 4).stratum
    for size in (2, 8, 64, BLOCK):
        cells = np.sort((stratum // (BLOCK // size)).reshape(-1, size))
        assert (cells == np.arange(size)).all()


def test_each_packet_alone_is_unbiased():
    draws = [draw("stratified", seed, 0, 0) for seed in range(3000)]
    packets = [0, 1, 2, 700]
    chosen = np.array([[column[packets] for column in each] for each in draws])
    u, weight, stratum = chosen.transpose(1, 2, 0)
    for packet in range(len(packets)):
        assert stats.chisquare(np.bincount(stratum[packet].astype(int) // 16)).pvalue > 1e-3
        for level in (1e-6, 0.3, 1):
            values = weight[packet] * (u[packet] <= level)
            assert abs(values.mean() - level) < 4 * stats.sem(values)


@pytest.mark.parametrize("sampling", ["stratified", "plain"])
def test_the_shares_sent_are_what_the_draws_take(sampling):
    outages = [1.0, 0.2, 1e-3, 1e-5]
    u = np.concatenate([draw(sampling, 1, 0, block).u for block in range(20)])
    taken = 1 + (u[:, None] <= outages[:-1]).sum(axis=1)
    assert sum(shares_sent(sampling, outages)) == pytest.approx(taken.mean(), abs=0.01)
    assert shares_sent(sampling, [0.5]) == (1,)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("sobol", 1, 0, 0), "sampling"),
        (("plain", -1, 0, 0), "seed"),
        (("plain", 1, 0, 0.5), "block"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        draw(*arguments)
