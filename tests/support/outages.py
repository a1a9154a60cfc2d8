"""What a run of `benches.experiment` should measure, and a channel of a user's own."""

import math

import mpmath
from benches import LEVELS_W
from scipy.optimize import brentq

from fsoharq.core import Lognormal


def true_outages(scheme, snr_db):
    """From the paper's formulas in mpmath, sharing nothing with the product."""
    gain = 10 ** (snr_db / 10) / (2 * math.pi * math.e)

    def information(z, powers):
        snrs = [gain * (power * z) ** 2 for power in powers]
        parts = [sum(snrs)] if scheme == "cc" else snrs
        return sum(mpmath.log(1 + snr, 2) for snr in parts) / 2

    outages = []
    for rounds in (1, 2, 3):
        sent = LEVELS_W[:rounds]
        log_z = brentq(lambda t, sent=sent: float(information(math.exp(t), sent)) - 2, -20, 5)
        g = mpmath.meijerg(
            [[1], [17]], [[16, 2.296, 1.822], [0]], 2.296 * 1.822 * mpmath.exp(log_z)
        )
        outages.append(float(16 * g / mpmath.gamma(2.296) / mpmath.gamma(1.822)))
    return outages


def assert_measures(point, outages):
    """Within one and a half times the 95% interval, which itself is narrow enough to tell."""
    measured = point.measured
    for value, low, high, truth in zip(
        measured.outage, measured.low, measured.high, outages, strict=True
    ):
        assert abs(value - truth) <= 0.75 * (high - low) < 0.4 * truth


def editable_model():
    """A new lognormal class, whose width a test can change by setting its `factor`."""

    class Edited(Lognormal):
        factor = 1
        width = property(lambda self: self.sigma * self.factor)
        shift = property(lambda self: -(self.width**2) / 2)

        def log_density(self, s):
            return -0.5 * (s / self.width) ** 2

    return Edited
