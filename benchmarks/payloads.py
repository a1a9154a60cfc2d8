"""How often a coded point's 95% interval holds the truth, with the real decoder.

    python benchmarks/payloads.py CHANNEL [--bits 64] [--scheme cc] [--sampling adaptive]
                                  [--precision 0.15] [--runs 400] [--payloads run fresh eight]

CHANNEL is `lognormal` (σ = 0.25) or `paper`. Each run uses the product's sampler, stopping rule and
interval, for two rounds. Its packets are encoded, given white noise, and decoded; there is no
waveform and no search for the frame. `run` takes the payloads as a run does, `fresh` draws one for
each packet, and `eight` keeps to eight. The truth is the BLER of fresh payloads, summed over
cells of the fade by the channel's CDF.
"""

import argparse
from collections.abc import Callable
from functools import cache

import numpy as np

from fsoharq.core import Channel, Code, Lognormal, Scenario
from fsoharq.core.checks import Floats
from fsoharq.core.estimation.design import sampler_for
from fsoharq.core.estimation.estimates import estimate, precise
from fsoharq.core.modem import versions
from fsoharq.core.modem.frame import Payloads, attach_crc, levels, likelihoods, modulate
from fsoharq.core.modem.receiver import decode

CASES = {
    "lognormal": (Lognormal(sigma=0.25), 36, (0.2, 0.08)),
    "paper": (Channel(2.296, 1.822, 4), 70, (0.2, 0.35)),
}
MOST_PACKETS, CHUNK, CELL_DB = 2500, 2000, 0.05
Source = Callable[[int], np.ndarray]


class Study:
    def __init__(self, channel: str, bits: int, scheme: str) -> None:
        fading, snr_db, self.powers_w = CASES[channel]
        self.scenario = Scenario(fading, snr_db, rounds=2, scheme=scheme, code=Code(bits))
        self.form, self.versions = Code(bits).format(2), versions(scheme, self.powers_w)
        self.rng = np.random.default_rng(0)

    def fresh(self, *count: int) -> np.ndarray:
        return self.rng.integers(0, 2, (*count, self.form.payload_bits), np.uint8)

    def nacks(self, fades: Floats, payloads: np.ndarray) -> np.ndarray:
        """How many rounds of each packet fail."""
        if len(fades) > CHUNK:
            parts = (slice(at, at + CHUNK) for at in range(0, len(fades), CHUNK))
            return np.concatenate([self.nacks(fades[part], payloads[part]) for part in parts])
        form, count, left = self.form, np.zeros(len(fades), int), np.arange(len(fades))
        heard: dict[int, Floats] = {}
        for power_w, version in zip(self.powers_w, self.versions, strict=True):
            gain = 10 ** (self.scenario.snr_db / 20) * power_w * np.maximum(fades[left, None], 1e-9)
            sent = modulate(form.ldpc.encode(attach_crc(payloads[left]), version), form.order)
            seen = sent + self.rng.normal(size=sent.shape) / gain
            heard[version] = heard.get(version, 0) + likelihoods(seen, levels(form.order), gain**-2)
            failed = ~decode(form, heard).acks
            left, heard = left[failed], {key: each[:, failed] for key, each in heard.items()}
            count[left] += 1
            if not len(left):
                break
        return count

    def truth(self, packets: int) -> tuple[Floats, Floats]:
        """Each round's outage, and its standard error as a share."""
        first_db = np.arange(0, 26, CELL_DB)  # the SNR of round 1
        edges = 10 ** ((first_db - self.scenario.snr_db) / 20) / self.powers_w[0]
        below, middles = self.scenario.channel.cdf(edges), np.sqrt(edges[1:] * edges[:-1])
        chance, cells = np.diff(below), np.arange(len(middles))

        def bler(counts: np.ndarray) -> Floats:
            tried = np.repeat(cells, counts)
            nacks = self.nacks(middles[tried], self.fresh(len(tried)))
            return np.array([np.bincount(tried, nacks > j) for j in (0, 1)]) / counts

        # A first pass finds the waterfalls, where the second then spends its packets.
        rough = [np.convolve(row, np.hanning(41) / 20, "same") for row in bler(cells * 0 + 8)]
        worth = sum(np.sqrt(np.abs(row * (1 - row))) * chance / (row @ chance) for row in rough)
        counts = 1 + (packets * worth / worth.sum()).astype(int)
        fine = bler(counts)
        outage = below[0] + fine @ chance
        return outage, np.sqrt((fine * (1 - fine) / counts) @ chance**2) / outage

    def source(self, kind: str, seed: int) -> Source:
        if kind == "fresh":
            return lambda _: self.fresh()
        if kind == "eight":
            eight = self.fresh(8)
            return lambda packet: eight[packet % 8]
        payloads = Payloads(self.form, tuple(sorted(set(self.versions))), seed)
        draw = cache(payloads.draw)

        def as_in_a_run(packet: int) -> np.ndarray:
            number, place = payloads.place(packet)
            return draw(number)[place]

        return as_in_a_run

    def runs(self, kind: str, sampling: str, precision: float, count: int) -> list:
        """The runs go side by side, so that their packets are decoded in large batches."""
        sampler = sampler_for(sampling, self.scenario, self.powers_w)
        tallies = [sampler.new_tally() for _ in range(count)]
        going = {seed: self.source(kind, seed) for seed in range(count)}
        while going:
            packets = []
            for seed, source in going.items():
                batch = zip(*sampler.next_packets(tallies[seed], seed, 0), range(128), strict=False)
                packets += [
                    (seed, int(stratum), float(weight), fades[0], source(tallies[seed].packets + i))
                    for fades, weight, stratum, i in batch
                ]
            *_, fades, payloads = zip(*packets, strict=True)
            nacks = self.nacks(np.array(fades), np.array(payloads)).tolist()
            for (seed, stratum, weight, *_), failed in zip(packets, nacks, strict=True):
                if seed in going:
                    tallies[seed].add(stratum, weight, min(failed + 1, 2), failed < 2)
                    if tallies[seed].packets >= MOST_PACKETS or precise(tallies[seed], precision):
                        del going[seed]
        return [estimate(tally, self.powers_w, 2) for tally in tallies]


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("channel", choices=CASES)
    defaults = {"bits": 64, "scheme": "cc", "sampling": "adaptive", "precision": 0.15, "runs": 400}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    parser.add_argument("--payloads", nargs="+", choices=["run", "fresh", "eight"], default=["run"])
    given = parser.parse_args()
    study = Study(given.channel, given.bits, given.scheme)
    truth, error = study.truth(max(20_000, 6_400_000 // given.bits))
    print(f"Truth {truth}, with relative errors of {error.round(4)}")
    for kind in given.payloads:
        runs = study.runs(kind, given.sampling, given.precision, given.runs)
        outage, low, high = (
            np.array([getattr(run, name) for run in runs]) for name in ("outage", "low", "high")
        )
        print(
            f"{kind}: coverage {((low <= truth) & (truth <= high)).mean(axis=0).round(3)}, "
            f"mean over truth {(outage.mean(axis=0) / truth).round(3)}, "
            f"median packets {np.median([run.packets for run in runs]):.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
