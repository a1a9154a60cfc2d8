import math
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from reference_values import MODERATE, numbers, rows, scenario_of

from fsoharq.core import Channel, Recording, Scenario, advise, allocate, predict
from fsoharq.core.allocation import sca
from fsoharq.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PAPER = Scenario(MODERATE)


def spread(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


scenarios = st.builds(
    Scenario,
    st.builds(Channel, spread(0.5, 200), spread(0.51, 199), spread(0.3, 10) | st.just(math.inf)),
    snr_db=st.floats(20, 110),
    rate=spread(0.2, 8),
    rounds=st.integers(1, 10),
    scheme=st.sampled_from(["cc", "ir"]),
    peak_w=spread(0.05, 3),
)


@pytest.mark.parametrize("row", rows("allocation"), ids=lambda row: "-".join([*row.values()][:10]))
def test_every_reference_optimum_is_reached(row):
    method = {"asymptote": "sca", "outage": "exact", "throughput": "throughput"}[row["goal"]]
    scenario = scenario_of(row)
    plan = allocate(scenario, method)
    theory = plan.theory
    found = {"sca": theory.asymptote[-1], "exact": theory.outage[-1]}.get(method, theory.throughput)
    assert found == pytest.approx(float(row["best"]), rel=1e-5)
    assert theory.average_power_w <= scenario.average_w
    for power, expected in zip(plan.powers_w, numbers(row["powers_w"]), strict=True):
        assert power == (
            expected if expected in (0, scenario.peak_w) else pytest.approx(expected, 0.01)
        )


@given(scenarios)
@example(Scenario(Channel(1000, 999, 0.1), -50, 30, 32, "ir"))
@example(Scenario(Channel(1000, 0.1), 300, 1e-9, 32, "cc", average_w=5))
@example(Scenario(Channel(900, 1000), 55, 6, 32, "ir", average_w=1e-3, peak_w=100))
@example(Scenario(Channel(40, 0.1, 4), 60, 1e-9, 9))  # the optimum spans seven decades of power
@example(Scenario(Channel(120, 119, 1.5), 100, 1, 5, "ir"))  # round 1 takes almost all the budget
def test_every_plan_is_feasible_and_none_beats_the_exact_methods(scenario):
    methods = ["exact", "throughput", "equal", "constant"]
    if predict(scenario, [1] * scenario.rounds).asymptote:
        methods.append("sca")
    plans = {method: allocate(scenario, method) for method in methods}
    for plan in plans.values():
        assert 0 <= min(plan.powers_w) <= max(plan.powers_w) <= scenario.peak_w
        assert plan.theory.average_power_w <= scenario.average_w * (1 + 1e-14)
        assert plans["exact"].theory.outage[-1] <= plan.theory.outage[-1] * (1 + 1e-7)
        assert plans["throughput"].theory.throughput >= plan.theory.throughput * (1 - 1e-7)


def shortest_path(scenario, cdf, nodes=700):
    """cc's global optimum on a grid of √ΣP², as the last outage that the budget can reach."""
    peak = scenario.peak_w
    level = np.linspace(0, peak * math.sqrt(scenario.rounds), nodes)[1:]
    needed = (4**scenario.rate - 1) * 2 * math.pi * math.e / 10 ** (scenario.snr_db / 10)
    outage = cdf(math.sqrt(needed) / level)
    squared = level[None, :] ** 2 - level[:, None] ** 2
    edge = np.sqrt(np.abs(squared)) * outage[:, None]
    edge[(squared < 0) | (squared > peak**2)] = np.inf
    cost = np.where(level <= peak, level, np.inf)
    for _ in range(scenario.rounds - 1):
        cost = (cost[:, None] + edge).min(axis=0)
    return outage[cost <= scenario.average_w].min()


@pytest.mark.parametrize("seed", range(12))
def test_cc_is_at_least_as_good_as_the_shortest_path(seed):
    uniform = np.random.default_rng(seed).uniform
    channel = Channel(uniform(2, 30), uniform(1, 10), uniform(1, 6))
    scenario = Scenario(
        channel, uniform(42, 58), 2, int(uniform(2, 11)), "cc", 0.2, uniform(0.1, 0.6)
    )
    on_grid = shortest_path(scenario, channel.cdf)
    assert 0.6 * on_grid < allocate(scenario, "exact").theory.outage[-1] <= on_grid * (1 + 1e-9)


@pytest.mark.parametrize("rate", [1.7, 2.2, 3])
def test_sca_finds_the_global_optimum_of_the_papers_problem(rate):
    scenario = Scenario(Channel(4.2, 2.6, 1.1), rate=rate, rounds=5)
    k = math.gamma(4.2 - 1.21) * math.gamma(2.6 - 1.21) / (math.gamma(4.2) * math.gamma(2.6))
    on_grid = shortest_path(scenario, lambda z: k * (4.2 * 2.6 * z) ** 1.21)
    assert allocate(scenario).theory.asymptote[-1] <= on_grid * (1 + 1e-6)


@pytest.mark.parametrize(("snr_db", "rate"), [(45, 1), (52, 3), (60, 5), (38, 0.5)])
def test_ir_is_at_least_as_good_as_a_grid_of_every_allocation(snr_db, rate):
    scenario = Scenario(Channel(9, 7, 3), snr_db, rate, 3, "ir")
    grid = np.stack(np.meshgrid(*[np.linspace(0, 0.35, 29)] * 3), axis=-1).reshape(-1, 3)
    gains = 10 ** (snr_db / 10) * grid**2 / (2 * math.pi * math.e)
    z = np.ones_like(grid)
    for step in 2.0 ** -np.arange(-2, 25):  # bisection of each round's threshold in ln z
        for j in range(3):
            bits = np.log2(1 + gains[:, : j + 1] * z[:, j, None] ** 2).sum(axis=1) / 2
            z[:, j] *= np.exp(step * np.sign(rate - bits))
    outage = scenario.channel.cdf(z)
    outage = outage[grid[:, 0] + (grid[:, 1:] * outage[:, :2]).sum(axis=1) <= 0.2]
    throughput = rate * (1 - outage[:, 2]) / (1 + outage[:, :2].sum(axis=1))
    assert allocate(scenario, "exact").theory.outage[-1] <= outage[:, 2].min() * (1 + 1e-6)
    assert allocate(scenario, "throughput").theory.throughput >= throughput.max() * (1 - 1e-6)


@pytest.mark.parametrize("method", ["sca", "exact", "throughput"])
def test_plans_are_deterministic(method):
    first = allocate(PAPER, method)
    allocate(replace(PAPER, snr_db=57.3), method)  # The solver is shared, and must keep nothing.
    sca._iterates.cache_clear()
    assert allocate(PAPER, method) == first


def test_sca_takes_a_users_model_that_cannot_be_hashed():
    @dataclass(frozen=True)
    class Annotated(Channel):
        notes: list = field(default_factory=list)

    channel = Annotated(MODERATE.alpha, MODERATE.beta, MODERATE.xi, notes=["measured in May"])
    assert allocate(Scenario(channel)).powers_w == allocate(PAPER).powers_w


def test_sca_keeps_its_falling_history():
    plan = allocate(PAPER)
    objectives = [step.objective for step in plan.history]
    assert len(objectives) > 2
    assert objectives == sorted(objectives, reverse=True)
    assert plan.history[-1].powers_w == plan.powers_w
    assert objectives[-1] == plan.theory.asymptote[-1]


def test_sca_does_not_depend_on_the_unit_of_power():
    microwatts = Scenario(MODERATE, 180, average_w=0.2e-6, peak_w=0.35e-6)
    scaled = np.array(allocate(microwatts).powers_w) * 1e6
    assert scaled == pytest.approx(allocate(PAPER).powers_w, rel=1e-3)


def test_equal_is_the_budget_over_the_rounds_up_to_the_peak():
    assert allocate(PAPER, "equal").powers_w == (0.05,) * 4
    assert allocate(replace(PAPER, average_w=9), "equal").powers_w == (0.35,) * 4


@pytest.mark.parametrize("scenario", [PAPER, Scenario(Channel(150, 140), 38, 2, 8, "ir", 0.5, 1)])
def test_no_higher_constant_power_is_feasible(scenario):
    (level,) = set(allocate(scenario, "constant").powers_w)
    for higher in np.linspace(level * (1 + 1e-9), scenario.peak_w, 100):
        assert predict(scenario, [higher] * scenario.rounds).average_power_w > scenario.average_w


def test_fixed_levels_are_bounded_by_the_peak_alone():
    plan = allocate(PAPER, "fixed", [0.35, 0, 0.1, 0.35])
    assert plan.powers_w == (0.35, 0, 0.1, 0.35)
    (advice,) = advise(plan)
    assert advice.warning
    assert "over the budget of 200 mW" in advice.text
    assert advise(allocate(PAPER, "fixed", [0.1] * 4)) == ()


@pytest.mark.parametrize(
    ("method", "levels", "message"),
    [
        ("fixed", [0.1, 0.3500001, 0, 0], "round 2 .* above the peak"),
        ("fixed", [0.1], "4 finite powers"),
        ("fixed", None, "needs levels"),
        ("exact", [0.1] * 4, '"fixed" alone'),
        ("best", None, "one of sca, exact"),
    ],
)
def test_bad_requests_are_refused(method, levels, message):
    with pytest.raises(InputError, match=message):
        allocate(PAPER, method, levels)


@pytest.mark.parametrize("channel", [Channel(3, 3), Recording([1, 2, 3])])
def test_sca_without_an_asymptote_points_to_exact(channel):
    with pytest.raises(InputError, match='Use method "exact"'):
        allocate(Scenario(channel))


@pytest.mark.parametrize("scheme", ["cc", "ir"])
def test_a_recording_gets_nearly_the_plan_of_the_channel_it_came_from(scheme):
    model = Scenario(Channel(2.296, 1.822), rate=3, scheme=scheme)
    recorded = replace(model, channel=Recording(model.channel.rvs(200_000, 1)))
    for method in ("exact", "throughput", "constant"):
        theory, expected = allocate(recorded, method).theory, allocate(model, method).theory
        assert theory.average_power_w <= 0.2
        assert theory.outage[-1] == pytest.approx(expected.outage[-1], rel=0.1)
        assert theory.throughput == pytest.approx(expected.throughput, rel=0.02)


def test_advice_gives_the_gain_of_exact():
    (gain,) = advise(allocate(PAPER))
    assert "3.8×, from 0.0388 to 0.0103" in gain.text
    assert not gain.warning
    (none,) = advise(allocate(replace(PAPER, snr_db=100)))
    assert "gain nothing" in none.text


def test_advice_warns_where_the_asymptote_misleads():
    _, warning = advise(allocate(replace(PAPER, scheme="ir", rate=4)))
    assert warning.warning
    assert "above 1" in warning.text
    assert '0.331, where "equal" powers give 0.118' in warning.text
    _, warning = advise(allocate(replace(PAPER, scheme="ir", snr_db=20)))
    assert "not sent" in warning.text
