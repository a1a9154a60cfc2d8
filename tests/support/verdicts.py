"""A point's packets with no instruments: the real design and estimator, and a noisy receiver."""

from dataclasses import dataclass

import numpy as np

from fsoharq.core import Channel, Recording, Scenario, thresholds
from fsoharq.core.estimation.design import ANY_FADE, new_tally, sampler_for
from fsoharq.core.estimation.estimates import precise
from fsoharq.core.outage.theory import log_thresholds

MODERATE = Channel(2.296, 1.822, 4)
# Of unit variance. The last is a decoder's waterfall with a long tail toward the strong fades.
SHAPES = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "uniform": lambda rng, size: rng.uniform(-(3**0.5), 3**0.5, size),
    "laplace": lambda rng, size: rng.laplace(0, 0.5**0.5, size),
    "skewed": lambda rng, size: (0.5772 - rng.gumbel(0, 1, size)) / 1.2825,
}


@dataclass(frozen=True)
class Trial:
    """A bench that gives `gain_db` more light than the scenario says.

    `spread_db` is a random gain that all of a packet's rounds share, so it moves each threshold by
    just that; if `fresh`, each round has its own. `added` is noise in each reading, as a share of
    the signal that decodes in one round. `dropout` is the share of packets sent in the dark. The
    gain moves by `drift_db` in a thousand packets.
    """

    scenario: Scenario
    powers_w: tuple[float, ...]
    gain_db: float = 0.0
    spread_db: float = 0.0
    shape: str = "normal"
    fresh: bool = False
    added: float = 0.0
    dropout: float = 0.0
    drift_db: float = 0.0
    playable: tuple[float, float] = ANY_FADE

    def _gain(self, numbers, rng):
        noise = SHAPES[self.shape](rng, (numbers.size, self.scenario.rounds if self.fresh else 1))
        drift_db = self.drift_db * numbers[:, None] / 1000
        return 10 ** ((self.gain_db + drift_db + self.spread_db * noise) / 10)

    def failed_rounds(self, fades, first, rng):
        scenario, n = self.scenario, len(fades)
        gain = self._gain(np.arange(first, first + n), rng) * (rng.random((n, 1)) >= self.dropout)
        unit = 10 ** (scenario.snr_db / 20) / np.sqrt(2 * np.pi * np.e)
        signal = unit * np.clip(fades, *self.playable) * gain * self.powers_w
        if self.added:
            signal += self.added * np.sqrt(4**scenario.rate - 1) * rng.standard_normal(signal.shape)
        snr = np.maximum(signal, 0) ** 2
        bits = np.log2(1 + snr.cumsum(1)) if scenario.scheme == "cc" else np.log2(1 + snr).cumsum(1)
        return (bits <= 2 * scenario.rate).sum(axis=1)

    def run(self, seed, cap, precision=None, sampling="adaptive", log=None):
        """The tally at the point's end. `log` gets each packet's fade and what was tallied."""
        tally, rng = new_tally(sampling, self.scenario), np.random.default_rng([seed, 1])
        sampler = sampler_for(sampling, self.scenario, self.powers_w)
        while True:
            batch = sampler.next_packets(tally, seed, 0, self.playable)
            failed = self.failed_rounds(batch.fades, tally.packets, rng)
            sent, acked = np.minimum(failed + 1, tally.rounds), failed < tally.rounds
            columns = (batch.fades[:, 0], batch.stratum, batch.weight, sent, acked)
            for row in zip(*(column.tolist() for column in columns), strict=True):
                tally.add(*row[1:])
                if log is not None:
                    log.append(row)
                if tally.packets == cap or (precision and precise(tally, precision)):
                    return tally

    def truth(self, packets=0):
        """Each round's outage, averaged over the noise, and over `packets` of drift."""
        scenario, rng = self.scenario, np.random.default_rng(0)
        n = 1 if not (self.spread_db or self.added or self.drift_db) else 100_000
        gain = self._gain((np.arange(n) + 0.5) * packets / n, rng)
        if self.fresh:
            limits = np.exp(log_thresholds(scenario, gain * self.powers_w))
        elif self.added:
            limits = self._noisy_limits(n, rng) / gain
        else:
            limits = thresholds(scenario, self.powers_w) / gain
        outage = scenario.channel.cdf(np.minimum(limits, 1e9)).mean(axis=0)
        return self.dropout + (1 - self.dropout) * outage

    def _noisy_limits(self, n, rng):
        """By bisection, with each reading's noise held. For Chase combining."""
        scenario, rounds = self.scenario, self.scenario.rounds
        noise = self.added * rng.standard_normal((n, rounds))
        signal = np.divide(self.powers_w, thresholds(scenario, [1.0] * rounds)[0])
        limits = np.empty((n, rounds))
        for j in range(rounds):
            at = np.full(n, -np.log(np.linalg.norm(signal[: j + 1])))
            for step in 2.0 ** -np.arange(-1, 11):
                read = np.maximum(np.exp(at)[:, None] * signal[: j + 1] + noise[:, : j + 1], 0)
                at += np.where((read**2).sum(axis=1) > 1, -step, step)
            limits[:, j] = np.exp(at)
        return limits


def aimed(outage, scheme="cc", channel=MODERATE, powers_w=(0.004, 0.02, 0.09, 0.35), **bench):
    """A trial whose last round has this outage in theory. These powers keep the rounds apart."""
    rounds = len(powers_w)
    limit = thresholds(Scenario(channel, 60, 2, rounds, scheme), powers_w)[-1]
    snr_db = 60 + 20 * np.log10(limit / float(channel.ppf(outage)) / (1 + 1e-9))
    return Trial(Scenario(channel, snr_db, 2, rounds, scheme), tuple(powers_w), **bench)


def recording(samples):
    return Recording(MODERATE.rvs(samples, 5))
