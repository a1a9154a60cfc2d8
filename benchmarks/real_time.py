"""Real timing. Each mode prints a Markdown table in a few minutes.

    python benchmarks/real_time.py speed      packets a second, beside stretched timing
    python benchmarks/real_time.py feedback   policies with feedback, in both timings
    python benchmarks/real_time.py movement   the loss to fades that move within a frame
    python benchmarks/real_time.py receiver   its time for a round, beside that of single captures
    python benchmarks/real_time.py coverage   how often intervals cover, with no instruments
    python benchmarks/real_time.py long       the same through simulated instruments, and the memory

`coverage` puts the schedule's packets on a smooth fade, record by record, and decides each by the
information rule; the truth is the share of all starts that fail. `long` cuts one long run into
short ones, and holds each against the theory of the fades that were played.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

from fsoharq.core import Channel, Scenario, allocate
from fsoharq.core.estimation.estimates import outage_interval, precise
from fsoharq.core.estimation.tally import Tally
from fsoharq.core.modem import Code, Format, Receiver, add_noise, transmit, versions
from fsoharq.core.modem.receiver import Combiner
from fsoharq.core.modem.stream import RecordBatch, Slots, StreamRecord, schedule
from fsoharq.core.outage.process import smooth_fades
from fsoharq.core.outage.replay import columns
from fsoharq.core.own import Observation
from fsoharq.drivers.sim import SimConfig
from fsoharq.testbed import Packet, Run, run
from fsoharq.testbed.operations.simulated import simulated_bench
from fsoharq.testbed.planning.streams import movement_loss_db
from fsoharq.testbed.records import Started
from fsoharq.testbed.running.loop import Loop, PacketOutcome

MODERATE, WEAK = Channel(2.296, 1.822, 4), Channel(30, 30)
LEVELS_W = (0.1, 0.2, 0.35, 0.35)
BENCH = {"generator": "keysight-33500b", "attenuator": "keysight-33500b", "detector": "rigol-dho"}
Row = tuple[str, ...]


def experiment(rate: float, snr_db: float, rounds: int = 4, **settings: object) -> dict:
    return {
        "channel": {"snr_db": snr_db},
        "harq": {"receiver": "ldpc", "rate": rate, "round_interval": "8 ms"},
        "power": {"method": "fixed", "levels": [f"{each} W" for each in LEVELS_W[:rounds]]},
        "run": {"seed": 1, "timing": "real"} | settings,
    }


@contextmanager
def simulated(coherence_s: float = 0.01, **options: object) -> Iterator[Callable[..., Run]]:
    """A function that runs an experiment on one bench, with a recording of moderate turbulence."""
    with tempfile.TemporaryDirectory() as folder:
        path, config = (
            Path(folder, "bench.toml"),
            SimConfig(serial=f"B{os.getpid()}", **BENCH | options),
        )
        fades = smooth_fades(MODERATE, coherence_s, 100_000, 0)
        np.save(trace := Path(folder, "fades.npy"), fades.in_order)
        with simulated_bench(config, path=path) as (bench, calibration):
            calibration.save(bench.calibration_path)

            def measure(asked: dict, **more: object) -> Run:
                out = Path(folder, f"{time.monotonic_ns()}.sqlite")
                channel = asked["channel"] | {
                    "trace": trace,
                    "sample_rate": f"{1 / fades.interval_s} Hz",
                }
                return run(asked | {"channel": channel}, bench, out=out, arm=True, **more)

            yield measure


def packets_a_second(measure: Callable[..., Run], asked: dict) -> float:
    """From the opening of the run file, so with the uploads, to the last packet."""
    times_s = {}
    measure(asked, listen=lambda record: times_s.update({type(record): time.monotonic()}))
    return asked["run"]["packets"] / (times_s[Packet] - times_s[Started])


def speed() -> Iterator[Row]:
    """All three on one bench, whose attenuator is voltage-driven, at R = 1 and J = 2."""
    yield "Bench", "Real", "Stretched, plain", "Ratio", "Stretched, stratified", "Ratio"
    benches = {"instant": {}, "realistic": {"realistic": True, "latency_s": 1e-3}}
    for name, options in benches.items():
        with simulated(**options) as measure:
            real = packets_a_second(measure, experiment(1, 44, 2, packets=1500))
            cells = []
            for sampling in ("plain", "stratified"):
                asked = experiment(1, 44, 2, packets=100, timing="stretched", sampling=sampling)
                stretched = packets_a_second(measure, asked)
                cells += [f"{stretched:.1f}", f"{real / stretched:.1f}"]
            yield name, f"{real:.0f}", *cells


def _inverting(past: list) -> float:
    """A user's policy, which aims at an SNR of 8 through the fade that the last round met."""
    return min(past[-1].power_w * (8 / max(past[-1].snr, 1e-9)) ** 0.5, 0.35) if past else 0.08


def feedback() -> Iterator[Row]:
    """Both timings on one recording of slow fades, with rounds 2 ms apart."""
    yield "Policy", "Timing", "Outage, round 1", "Round 2", "Theory", "Power, mW", "Theory"
    with simulated(0.08) as measure:
        for name, policy in (("feedback", None), ("a user's", _inverting)):
            for timing, packets in (("real", 6000), ("stretched", 500)):
                asked = experiment(1, 40, 2, packets=packets, timing=timing)
                asked["harq"] |= {"rounds": 2, "round_interval": "2 ms"}
                asked["power"] = {"method": "feedback", "average": "150 mW"}
                (point,) = measure(asked, policy=policy).points
                found, theory = point.measured, point.plan.theory
                limits = zip(found.outage, found.low, found.high, strict=True)
                outages = ["{:.3f} ({:.3f} to {:.3f})".format(*each) for each in limits]
                powers = [f"{1e3 * each.average_power_w:.0f}" for each in (found, theory)]
                yield name, timing, *outages, f"{theory.expected[-1]:.3f}", *powers


def _threshold_db(form: Format, gains: np.ndarray, near_db: float) -> float:
    """The mean SNR at which frames with these gains (frames, symbols) begin to decode."""
    random, count = np.random.default_rng(0), len(gains)
    frames = gains * [transmit(form, random.integers(0, 2, form.payload_bits)) for _ in gains]
    noise, snrs_db = random.standard_normal(frames.shape), np.full(count, near_db + 2)
    for step_db in 1.5 / 2 ** np.arange(5):
        filtered = frames * 10 ** (snrs_db[:, None] / 20) + noise
        heard = Combiner(form, count).receive(np.arange(count), filtered)
        snrs_db += [-step_db if each.ack else step_db for each in heard]
    return snrs_db.mean()


def movement() -> Iterator[Row]:
    """On frames near the threshold, with a tenth of the first rounds lost."""
    yield "R", "Coherence", "Measured, dB", "Predicted, dB"
    for rate, near_db in ((0.5, 0.7), (1, 8.4), (2, 17.0)):
        form, snr_db = Code().format(rate), near_db - 20 * np.log10(0.1 * 0.17)
        plan = allocate(Scenario(MODERATE, snr_db, rate, 1, code=Code()), "fixed", [0.1])
        steady_db = _threshold_db(form, np.ones((240, 1)), near_db)
        for coherence_s in (0.04, 0.02, 0.01):
            fades = smooth_fades(MODERATE, coherence_s, 200_000, 1)
            z, step = fades.in_order, 1 / form.symbol_rate / fades.interval_s
            starts = np.random.default_rng(0).uniform(0, z.size, (6000, 1))
            gains = np.interp(starts + step * np.arange(form.frame_symbols), range(z.size), z)
            means = gains.mean(axis=1)
            near = np.abs(np.log(means / plan.lookup.deciding_fades[0])).argsort()[:240]
            loss_db = _threshold_db(form, gains[near] / means[near, None], near_db) - steady_db
            predicted_db = movement_loss_db(plan, fades)
            yield f"{rate}", f"{1e3 * coherence_s:g} ms", f"{loss_db:.2f}", f"{predicted_db:.2f}"


def _through(loop: Loop, batch: RecordBatch) -> tuple[list[PacketOutcome], dict]:
    """A batch's packets, and the mean level of each round that was read."""
    means = {}

    def send(j: int, powers_w: dict) -> dict:
        frames = dict(zip(powers_w, batch.frames(np.array(list(powers_w)), j), strict=True))
        means.update({(packet, j): each.mean for packet, each in frames.items()})
        return {packet: Observation(0, each.symbols, 1e-6) for packet, each in frames.items()}

    return loop.send(send, len(batch)), means


def receiver() -> Iterator[Row]:
    """CPU time from samples to ACKs, with the noise that both add, on the same fades."""
    yield "R", "Rounds", "In a record, ms", "Singly, ms", "Ratio"
    random = np.random.default_rng(0)
    for rate, snr_db, each in ((0.5, 36, 12.5), (1, 44, 12.5), (2, 53, 12.5)):
        form, noise = Code().format(rate), 10 ** (-snr_db / 20) / max(LEVELS_W)
        stream, interval_s = schedule(form, 4, 8e-3), 1 / (each * form.symbol_rate)
        payloads = random.integers(0, 2, (stream.lanes, form.payload_bits), np.uint8)
        levels, fades = (
            stream.levels("cc", LEVELS_W, payloads),
            smooth_fades(MODERATE, 0.01, 10**5, 0),
        )
        loop = Loop(allocate(Scenario(MODERATE, snr_db, rate, 4, code=Code()), "fixed", LEVELS_W))
        record_s = single_s = rounds = 0
        fine_s = 1 / (form.samples_per_symbol * form.symbol_rate)
        for start in range(0, 2_000_000, 1_000_000):
            symbols = start + np.arange(6_000_000) / each * (1 + 6e-5)
            z = np.interp(
                symbols / form.symbol_rate / fades.interval_s, range(10**5), fades.in_order
            )
            volts = (levels[symbols.astype(int) % len(levels)] * z).astype(np.float32)
            volts += 0.1 * noise * random.standard_normal(len(volts), np.float32)

            began = time.process_time()
            slots = Slots(stream, volts, interval_s)
            record = StreamRecord(slots, volts > np.inf, versions("cc", LEVELS_W), noise, random)
            heard = [(batch, *_through(loop, batch)) for batch in record.batches()]
            record_s += time.process_time() - began

            for batch, outcomes, means in heard:
                for packet, (sent, _) in enumerate(outcomes):
                    single, frame = Receiver(form), transmit(form, payloads[batch.places[packet]])
                    for j in range(len(sent)):
                        capture = np.roll(np.tile(frame, 2).repeat(form.samples_per_symbol), 777)
                        capture = capture * means[packet, j]
                        capture += random.normal(0, 0.1 * noise, len(capture))
                        began = time.process_time()
                        single.receive(
                            add_noise(form, capture, fine_s, noise, random).samples, fine_s
                        )
                        single_s += time.process_time() - began
                    rounds += len(sent)
        times = (f"{1e3 * total / rounds:.2f}" for total in (record_s, single_s))
        yield f"{rate}", f"{rounds}", *times, f"{single_s / record_s:.1f}"


def _covered(tally: Tally, truth: np.ndarray) -> np.ndarray:
    _, low, high = outage_interval(tally)
    return (low <= truth) & (truth <= high)


def coverage() -> Iterator[Row]:
    yield "Channel", "Coherence", "Packets", "Outages", "Covered", "By a binomial interval"
    random, powers = np.random.default_rng(0), np.array(LEVELS_W[:2])
    for name, channel, snr_db in (("moderate", MODERATE, 56), ("weak", WEAK, 39)):
        for coherence_s in (0.01, 0.1):
            fades = smooth_fades(channel, coherence_s, 1_000_000, 1)
            scenario = Scenario(fades, snr_db, 1, 2, round_interval_s=8e-3)
            failed = scenario.receiver.failing(powers, np.array(columns(scenario))).astype(int)
            truth, failed, packet_s = failed.mean(axis=1), failed.sum(axis=0), 2 * 1.6e-3
            for packets, precision in ((300, None), (2000, None), (3000, 0.5)):
                hits = np.zeros((2, 2))
                for _ in range(runs := 200):
                    gaps_s = random.uniform(0.2, 0.6, packets // 150 + 1).cumsum().repeat(150)
                    times_s = np.arange(packets) * packet_s + gaps_s[:packets]
                    starts = random.integers(failed.size) + (times_s / fades.interval_s).astype(int)
                    tally, met = (
                        Tally.in_series(2, coherence_s / packet_s),
                        failed[starts % failed.size],
                    )
                    for count in met.tolist():
                        tally.add(0, 1.0, min(count + 1, 2), count < 2)
                        if precision and precise(tally, precision):
                            break
                    plain = Tally.from_counts(
                        "plain", np.bincount(met[: tally.packets], minlength=3)[None]
                    )
                    hits += [_covered(tally, truth), _covered(plain, truth)]
                shares = (", ".join(f"{share:.1%}" for share in each / runs) for each in hits)
                size = f"to ±{precision:.0%}" if precision else f"{packets:,}"
                outages = ", ".join(f"{each:.2g}" for each in truth)
                yield name, f"{1e3 * coherence_s:g} ms", size, outages, *shares


def long() -> Iterator[Row]:
    yield "Packets", "Most memory so far, MB", "Theory", "Measured", "Runs of 200 covered"
    process, resident = psutil.Process(), []

    def listen(record: object) -> None:
        if isinstance(record, Packet) and record.number % 10 == 0:
            resident.append(process.memory_info().rss)

    with simulated() as measure:
        done = measure(experiment(1, 42, 2, packets=16_000), listen=listen)
        packets, memory = done.packets(), done.stages[0].stream.memory
    theory, hits = np.array(done.stages[0].plan.theory.expected), []
    for part in packets.reshape(-1, 200):
        tally = Tally.in_series(2, memory)
        for sent, acked in part[["sent", "acked"]].tolist():
            tally.add(0, 1.0, sent, acked)
        hits.append(_covered(tally, theory))
    for count in (1600, 16_000):
        measured = np.mean(packets["sent"][:count] > 1), 1 - packets["acked"][:count].mean()
        outages = (", ".join(f"{outage:.4f}" for outage in each) for each in (theory, measured))
        covered = ", ".join(f"{each}/{count // 200}" for each in np.sum(hits[: count // 200], 0))
        yield f"{count:,}", f"{max(resident[: count // 10]) / 1e6:.0f}", *outages, covered


if __name__ == "__main__":
    modes = {mode.__name__: mode for mode in (speed, feedback, movement, receiver, coverage, long)}
    if len(sys.argv) != 2 or sys.argv[1] not in modes:
        sys.exit(__doc__)
    for number, row in enumerate(modes[sys.argv[1]]()):
        print(
            "| " + " | ".join(row) + " |" + ("\n" + "|---" * len(row) + "|") * (not number),
            flush=True,
        )
