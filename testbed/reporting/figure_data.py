"""The numbers behind the figures: theory, with a Monte Carlo at some points."""

from dataclasses import dataclass, replace

import numpy as np

from ...core import Channel, Method, Scenario, Scheme, allocate, simulate

TURBULENCE = {"moderate": Channel(2.296, 1.822, 4), "strong": Channel(2.064, 1.342, 4)}
SCHEMES: tuple[Scheme, ...] = ("cc", "ir")
PACKETS = 500_000
COHERENCE_TIME_S = 0.004

FigureRow = dict[str, str | float | None]


@dataclass(frozen=True)
class FigurePoint:
    """One point of one curve. Those that are `simulated` get a marker."""

    turbulence: str
    scenario: Scenario
    method: Method
    simulated: bool


def outage_against_snr() -> list[FigurePoint]:
    """Fig. 2: R = 2, with the peak power in every round."""
    return [
        FigurePoint(name, Scenario(channel, snr_db, 2, rounds, scheme), "fixed", snr_db % 5 == 0)
        for name, channel in TURBULENCE.items()
        for scheme in SCHEMES
        for rounds in (1, 4, 10)
        for snr_db in range(25, 81)
    ]


def outage_against_rate() -> list[FigurePoint]:
    """Fig. 3: moderate turbulence at 60 dB."""
    return _rate_sweep(60, 0.125, ("equal", "constant", "sca", "exact"))


def throughput_against_rate() -> list[FigurePoint]:
    """Fig. 4: moderate turbulence at 30 dB."""
    return _rate_sweep(30, 0.025, ("equal", "constant", "sca", "exact", "throughput"))


def outage_against_wait() -> list[FigurePoint]:
    """Fig. 3's link at R = 2, with rounds from 0.01 to 10 coherence times apart."""
    scenario = Scenario(TURBULENCE["moderate"], coherence_time_s=COHERENCE_TIME_S)
    methods: tuple[Method, ...] = ("sca", "exact")
    waits_s = [float(f"{wait:.3g}") for wait in COHERENCE_TIME_S * np.geomspace(0.01, 10, 19)]
    return [
        FigurePoint(
            "moderate", replace(scenario, scheme=scheme, round_interval_s=s), method, n % 2 == 1
        )
        for scheme in SCHEMES
        for method in methods
        for n, s in enumerate(waits_s)
    ]


def _rate_sweep(snr_db: float, step: float, methods: tuple[Method, ...]) -> list[FigurePoint]:
    scenario = Scenario(TURBULENCE["moderate"], snr_db)
    # Each method is simulated at other rates, so that markers on coinciding curves stay apart.
    return [
        FigurePoint(
            "moderate",
            replace(scenario, scheme=scheme, rate=round(n * step, 6)),
            method,
            simulated=n % len(methods) == turn,
        )
        for scheme in SCHEMES
        for turn, method in enumerate(methods)
        for n in range(1, 49)
    ]


def evaluate(point: FigurePoint, generator: np.random.Generator) -> FigureRow:
    """The point's line of the CSV file. Outages are those after the last round."""
    scenario = point.scenario
    levels = [scenario.peak_w] * scenario.rounds if point.method == "fixed" else None
    plan = allocate(scenario, point.method, levels)
    theory = plan.theory
    run = simulate(scenario, plan.powers_w, PACKETS, generator) if point.simulated else None
    powers = " ".join(f"{power:.9g}" for power in plan.powers_w)
    row: FigureRow = {
        "turbulence": point.turbulence,
        "scheme": scenario.scheme,
        "method": point.method,
        "rounds": scenario.rounds,
        "snr_db": scenario.snr_db,
        "rate_bits": scenario.rate,
        "powers_w": powers if scenario.rounds > 1 else float(powers),
        "outage": theory.outage[-1],
        "bound": theory.bound[-1] if theory.bound else None,
        "asymptote": theory.asymptote[-1] if theory.asymptote else None,
        "average_power_w": theory.average_power_w,
        "throughput_bits": theory.throughput,
        "simulated_packets": run.packets if run else None,
        "simulated_outage": run.outage[-1] if run else None,
        "simulated_throughput_bits": run.throughput if run else None,
    }
    if theory.delay_s is not None:
        row["coherence_time_s"] = scenario.coherence_time_s
        row["round_interval_s"] = scenario.round_interval_s
        row["delay_s"] = theory.delay_s
        row["simulated_delay_s"] = run.delay_s if run else None
    return row
