"""How many packets are left to send, and how long they should take."""

from ...calibration import Calibration
from ...calibration.bench.attenuation import TYPICAL_STEP_DB
from ...core import Plan
from ...core.estimation.estimates import packets_for
from ...core.estimation.sampling import Sampling, expected_rounds
from ..settings.bench import Bench

_EXCHANGE_S = 0.005


def expected_packets(plan: Plan, sampling: Sampling, cap: int, precision: float | None) -> int:
    rarest = plan.theory.outage[-1]
    if precision is None or rarest <= 0:
        return cap
    return max(1, min(cap, packets_for(sampling, rarest, precision)))


def packet_s(plan: Plan, sampling: Sampling, bench: Bench, calibration: Calibration) -> float:
    """The mean time of a packet, from the times that the calibration measured."""
    tables = bench.tables
    rounds = expected_rounds(sampling, plan.theory.outage)
    exchange_s = min(calibration.detector.read_s, _EXCHANGE_S)
    laser_s = max(calibration.laser.settle_s, tables.laser.settle_s)
    seconds = rounds * (calibration.detector.read_s + exchange_s)
    seconds += (rounds - 1) * laser_s
    if calibration.attenuator and tables.attenuator:
        settle_s = max(calibration.attenuator.settle_s(TYPICAL_STEP_DB), tables.attenuator.settle_s)
        return float(seconds + exchange_s + calibration.attenuator.move_s + settle_s)
    return float(seconds + (tables.fading.idle_s if tables.fading else 0.0))
