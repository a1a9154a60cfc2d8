"""Speed and quality of the modem. Each mode prints a Markdown table in about a minute or less.

    python benchmarks/modem.py          the decoder's speed, beside the `ldpc` package if installed
    python benchmarks/modem.py loss     thresholds of the ideal and the whole receiver
    python benchmarks/modem.py impaired the whole receiver's loss under fades, hum and the like
    python benchmarks/modem.py curve    the fitted curve against the decoder, at unequal powers
    python benchmarks/modem.py gain     what method "coded" gains over "sca" on the same modem

Times are processor time on one core, the best of 3 runs. `ldpc` (pip install ldpc) gets the same
checks and the same words, with its product-sum rule, its serial schedule and 20 iterations. It has
no batches, and the time for handing it each word's probabilities counts.
"""

import sys
import time
import timeit
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import expit, ndtri

from fsoharq.core import Channel, Scenario, allocate
from fsoharq.core.checks import Floats
from fsoharq.core.modem import Code, Format, Ldpc, Receiver, add_noise, transmit, versions
from fsoharq.core.modem.error_curve import decodes, error_curve
from fsoharq.core.modem.timing import MatchedFilter, find

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from reference_values import rows
from waveforms import IMPAIRMENTS, capture, noisy

DB = 10 / np.log(10)
Rows = Iterator[tuple[str, ...]]


def seconds(work: Callable[..., object], *arguments: object) -> float:
    return min(timeit.repeat(lambda: work(*arguments), timer=time.process_time, repeat=3, number=1))


def speed() -> Rows:
    yield "k, n", "γ, dB", "Failed", "Batch, Mbit/s", "One packet, ms", "`ldpc`: failed", "ms"
    rng = np.random.default_rng(0)
    for k, snr_db, count in ((512, 1.5, 4000), (1024, 0.7, 400), (1024, 1.5, 400), (8448, 1.0, 60)):
        code, snr = Ldpc(k, 2 * k), 10 ** (snr_db / 10)
        words = rng.integers(0, 2, (count, k))
        llr = 2 * snr * (1 - 2.0 * code.encode(words) + rng.normal(0, snr**-0.5, (count, 2 * k)))
        few, theirs = llr[: 40_000 // k], ("not installed", "")
        if (rival := rival_decoder(code)) is not None:
            failed = np.count_nonzero((singly(rival, few) != words[: len(few)]).any(axis=1))
            theirs = (
                f"{failed} of {len(few)}",
                f"{seconds(singly, rival, few) / len(few) * 1e3:.1f}",
            )
        yield (
            f"{k}, {2 * k}",
            f"{snr_db}",
            f"{(code.decode(llr) != words).any(axis=1).mean():.1%}",
            f"{k * count / seconds(code.decode, llr) / 1e6:.1f}",
            f"{seconds(singly, code.decode, few) / len(few) * 1e3:.1f}",
            *theirs,
        )


def singly(decode: Callable[[Floats], np.ndarray], llr: Floats) -> np.ndarray:
    return np.array([decode(one) for one in llr])


def rival_decoder(code: Ldpc) -> Callable[[Floats], np.ndarray] | None:
    try:
        from ldpc import BpDecoder
    except ImportError:
        return None
    graph, places = code.graph, code.places(0)
    checks = [check for row in graph.rows if row[-1].min() <= places.max() for check in row.T]
    bits = np.concatenate(checks)
    starts = np.cumsum([0, *map(len, checks)])
    matrix = csr_matrix((np.ones(len(bits), np.uint8), bits, starts))
    decoder = BpDecoder(
        matrix,
        error_rate=0.1,
        max_iter=20,
        bp_method="product_sum",
        schedule="serial",
        input_vector_type="received_vector",
    )

    def decode(llr: Floats) -> np.ndarray:
        whole = np.zeros(matrix.shape[1])
        whole[graph.k : graph.parity_start] = 30
        whole[places] = llr
        decoder.update_channel_probs(expit(-np.abs(whole)))
        return decoder.decode((whole < 0).astype(np.uint8))[: graph.k]

    return decode


def loss() -> Rows:
    """The whole receiver runs 0.25 dB above the ideal threshold; its failures place its own."""
    yield "R", "Modulation", "Rounds", "Reference, dB", "Ideal", "Whole receiver", "Loss"
    rng = np.random.default_rng(0)
    for row in rows("coded_thresholds"):
        form, rounds = Code(int(row["k"])).format(float(row["rate"])), int(row["rounds"])
        curve = error_curve(form, rounds)
        at, width = (DB * value[0] for value in curve.half(np.ones((1, rounds))))
        snrs = np.full((200, rounds), 10 ** (at / 10))
        ideal = at - width * ndtri(decodes(form, snrs, rng).mean())
        acks = []
        for _ in range(100):
            payload, receiver = rng.integers(0, 2, form.payload_bits), Receiver(form)
            for version in versions(row["scheme"], [1] * rounds):
                samples, interval = capture(form, transmit(form, payload, version), rng)
                samples = noisy(form, samples, interval, ideal + 0.25, rng)
                heard = receiver.receive(samples, interval)
            acks.append(heard.ack)
        whole = ideal + 0.25 - width * ndtri(np.mean(acks))
        figures = (f"{value:.2f}" for value in (ideal, whole, whole - ideal))
        yield row["rate"], form.modulation, row["rounds"], row["snr_db"], *figures


def impaired() -> Rows:
    """One round, with noise added as a run adds it. γ is that at the middle of the frame.

    A staircase finds the SNR at which half of the packets decode, to about 0.05 dB.
    """
    yield "R", *IMPAIRMENTS
    rng = np.random.default_rng(0)
    for row in (row for row in rows("coded_thresholds") if row["rounds"] == "1"):
        form, losses = Code(int(row["k"])).format(float(row["rate"])), []
        ideal_db = DB * error_curve(form, 1).half(np.ones((1, 1)))[0][0]
        for impair in IMPAIRMENTS.values():
            tried = [ideal_db + 0.2]
            for step_db in [0.5] * 20 + [0.1] * 100:
                frame = transmit(form, rng.integers(0, 2, form.payload_bits))
                light, interval = one_frame(form, frame, rng)
                light = impair(light, interval * np.arange(len(light)), form, rng)
                samples = add_noise(form, light, interval, 10 ** (-tried[-1] / 20), rng).samples
                ack = Receiver(form).receive(samples, interval).ack
                tried.append(tried[-1] + (-step_db if ack else step_db))
            losses.append(f"{np.mean(tried[30:]) - ideal_db:.2f}")
        yield row["rate"], *losses


def one_frame(form: Format, frame: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
    """The light of a capture that is cut so that its frame lies in the middle."""
    samples, interval = capture(form, frame, rng)
    trace = MatchedFilter(form, samples, interval)
    start, *_, end = find(form, trace).edges(form) * trace.per_symbol
    return samples.take(np.arange(int(start), int(end) + 1), mode="clip") - 0.3, interval


def curve() -> Rows:
    """Each of 12 random sets of 2 to 4 SNRs gets 60 fresh packets at the curve's threshold."""
    yield "Bits", "R", "Fit, s", "SNRs within 10 dB: rms, worst", "Within 25 dB: rms, worst"
    rng = np.random.default_rng(0)
    for bits, rate in ((1024, 0.5), (1024, 1), (1024, 2), (1024, 3), (256, 2)):
        form, start = Code(bits).format(rate), time.process_time()
        fitted = error_curve(form, 4)
        cells = [f"{time.process_time() - start:.1f}"]
        for span_db in (10, 25):
            errors = []
            for count in (2, 3, 4) * 4:
                gains = np.exp(rng.uniform(0, span_db / DB, (1, count)))
                at, width = fitted.half(np.pad(gains, ((0, 0), (0, 4 - count))))
                decoded = decodes(form, np.tile(gains * np.exp(at), (60, 1)), rng).sum()
                errors.append(DB * width[0] * ndtri((decoded + 0.5) / 61))
            cells.append(f"{np.sqrt(np.mean(np.square(errors))):.2f}, {np.abs(errors).max():.2f}")
        yield f"{bits}", f"{rate}", *cells


def gain() -> Rows:
    """The paper's scenario: moderate turbulence, R = 2, four rounds, 200 mW and 350 mW."""
    yield "Scheme", "`snr_db`", "`sca`", "`exact`", "`coded`", "Gain over `sca`", "Its powers, mW"
    for scheme in ("cc", "ir"):
        for snr_db in (45, 60, 75):
            scenario = Scenario(Channel(2.296, 1.822, 4), snr_db, scheme=scheme, code=Code())
            plans = [allocate(scenario, method) for method in ("sca", "exact", "coded")]
            outages = [plan.theory.coded[-1] for plan in plans]
            yield (
                f"`{scheme}`",
                f"{snr_db}",
                *(f"{outage:.3g}" for outage in outages),
                f"{outages[0] / outages[-1]:.2f}×",
                ", ".join(f"{power * 1e3:.0f}" for power in plans[-1].powers_w),
            )


if __name__ == "__main__":
    modes = {mode.__name__: mode for mode in (speed, loss, impaired, curve, gain)}
    name = sys.argv[1] if len(sys.argv) > 1 else "speed"
    if name not in modes:
        sys.exit(__doc__)
    for number, cells in enumerate(modes[name]()):
        print("|", " | ".join(cells), "|", flush=True)
        if not number:
            print("|---" * len(cells) + "|")
