"""Stretched timing: one packet at a time, each round as a reading or as a captured frame."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from statistics import fmean

import numpy as np

from ...calibration import Calibration
from ...calibration.bench.modulator import CaptureLayout, Player
from ...core.estimation.design import Sampler
from ...core.estimation.tally import Tally
from ...core.modem import Format, Noisy, Reception, add_noise, own_noise, transmit
from ...core.modem.frame import Payloads
from ...core.modem.ldpc import Bits
from ...core.own import Observation
from ...drivers.rig import Rig
from ...drivers.roles import Capture
from ...drivers.safety.stopping import Stop
from ...errors import Refused
from ..planning.detection import Frames, detection_of, frames_of, layout_of
from ..planning.staging import Stage, playable, round_per_watt
from ..records import Decoded, Packet
from ..results.run import Run
from ..settings.bench import Bench
from .link import Draw, OpticalLink, steady_light
from .loop import Loop, Sent, compare_with_sent

_MOST_MEAN_ERROR = 0.3  # of the signal: more than a poor extinction or a slow channel would explain
_CAPTURES = 24  # Each holds two frames' time, and together they give the noise to 0.05 dB.


class FrameSender:
    """Keeps the generator loaded with the set of payloads that the current packet is from."""

    def __init__(self, rig: Rig, calibration: Calibration, frames: Frames, seed: int) -> None:
        self.frames, self._rig, self._calibration = frames, rig, calibration
        self.dark_v = calibration.detector.dark
        self._versions = tuple(sorted(set(frames.versions)))
        self._payloads = Payloads(frames.form, self._versions, seed, frames.payloads)
        self._loaded: tuple[int, Bits, Player] | None = None

    def send(self, packet: int, sent_before: int) -> tuple[Bits, Capture]:
        """A packet's payload, and a capture of its next round."""
        number, place = self._payloads.place(packet)
        if self._loaded is None or self._loaded[0] != number:
            self._loaded = None  # The generator is emptied, whether or not the upload succeeds.
            self._loaded = self._load(number)
        _, payloads, player = self._loaded
        version = self._versions.index(self.frames.versions[sent_before])
        return payloads[place], player.capture(place * len(self._versions) + version)

    def _load(self, number: int) -> tuple[int, Bits, Player]:
        form, payloads = self.frames.form, self._payloads.draw(number)
        levels = [transmit(form, each, version) for each in payloads for version in self._versions]
        speed = form.symbol_rate, form.samples_per_symbol
        return number, payloads, Player(self._rig, self._calibration, levels, *speed)


class BenchModem:
    """Observes a round by sending its frame, capturing it and adding noise to the capture.

    `noise` is the deviation that a symbol should have, with the bench's own. None adds nothing.
    """

    def __init__(self, sender: FrameSender, noise: float | None, seed: int, point: int) -> None:
        self._sender, self._form, self._noise = sender, sender.frames.form, noise
        self._seed, self._point = seed, point
        self._payload: Bits = np.empty(0, np.uint8)
        self._seen: list[tuple[Observation, Noisy]] = []

    def observe(self, packet: int, sent_before: int) -> Observation:
        self._payload, capture = self._sender.send(packet, sent_before)
        key = np.random.SeedSequence(self._seed, spawn_key=(self._point, packet, sent_before, 1))
        form, interval_s = self._form, capture.interval_s
        noisy = add_noise(form, capture.volts, interval_s, self._noise, np.random.default_rng(key))
        # In the precision that is stored, so that a replay decodes the very same numbers.
        seen = Observation(self._reading(capture, noisy), noisy.samples.astype("<f4"), interval_s)
        self._seen[sent_before:] = [(seen, noisy)]
        return seen

    def _reading(self, capture: Capture, noisy: Noisy) -> float:
        """The capture's mean, unless hum has moved that far from what the frame's swing shows.

        A trough of hum would otherwise pass for light that has gone missing.
        """
        mean_v, dark_v = float(capture.volts.mean(dtype=float)), self._sender.dark_v
        signal_v = noisy.impairments.signal if noisy.impairments else 0.0
        moved = (
            signal_v > noisy.own and abs(mean_v - dark_v - signal_v) > _MOST_MEAN_ERROR * signal_v
        )
        return dark_v + signal_v if moved else mean_v

    def compare(self, packet: Packet, received: list[Reception]) -> Decoded:
        return compare_with_sent(self._form, self._payload, packet, received, self._seen)


class StretchedLinks:
    """Sends one packet at a time. Frames that two points share are uploaded once."""

    def __init__(self, run: Run, bench: Bench, rig: Rig) -> None:
        self._run, self._bench, self._rig = run, bench, rig
        self._sender: FrameSender | None = None

    def before_light(self, point: int) -> None:
        pass

    @contextmanager
    def open(
        self, point: int, sampler: Sampler, reference: Callable[[OpticalLink], None]
    ) -> Iterator[tuple[OpticalLink, Iterator[Sent]]]:
        run, stage, tally = self._run, self._run.stages[point], self._run.counts[point].tally
        modem = self._modem(stage, point) if detection_of(stage.plan).form else None
        observe = modem.observe if modem else steady_light(self._rig)
        loop = Loop(stage.plan, run.seed, point)
        if self._bench.fader.controlled:
            draws = _draws(sampler, tally, run.seed, point, playable(stage, run.calibration))
        else:
            unknown = (None,) * tally.rounds
            draws = (Draw(number, unknown) for number in itertools.count(tally.packets))

        def packets(link: OpticalLink) -> Iterator[Sent]:
            for draw in draws:
                packet, receptions = link.send_with_retry(loop, point, draw)
                decoded = modem.compare(packet, receptions) if modem and receptions else None
                yield Sent(packet, draw.fades, decoded)

        with OpticalLink(self._rig, self._bench, run.calibration, stage, observe) as link:
            yield link, packets(link)

    def _modem(self, stage: Stage, point: int) -> BenchModem:
        calibration, seed = self._run.calibration, self._run.seed
        frames = frames_of(stage.plan, calibration)
        if self._sender is None or self._sender.frames != frames:
            self._sender = FrameSender(self._rig, calibration, frames, seed)
        per_watt = round_per_watt(self._bench, calibration, stage)
        noise = detection_of(stage.plan).noise_to_add(per_watt)
        return BenchModem(self._sender, noise, seed, point)


def _draws(
    sampler: Sampler, tally: Tally, seed: int, point: int, playable: tuple[float, float]
) -> Iterator[Draw]:
    """The fades after those in `tally`, without end. Tally each packet before taking the next."""
    while True:
        batch = sampler.next_packets(tally, seed, point, playable)
        fades, weights, strata = (each.tolist() for each in batch)
        yield from map(
            Draw, itertools.count(tally.packets), fades, weights, strata, [*fades[1:], None]
        )


def dark_noise(
    forms: Mapping[float, Format], bench: Bench, calibration: Calibration, stop: Stop
) -> dict[float, float]:
    """One symbol's deviation in volts, for the frame of each rate. It gives no light.

    A calibration cannot know it: it depends on the noise's spectrum, and on how finely the
    oscilloscope samples a capture of this very length.
    """
    layouts = {rate: layout_of(form, calibration) for rate, form in forms.items()}
    with bench.open(calibration, stop) as rig:
        calibration.require(rig.identities, rig.wavelength_m)
        return {rate: _measure(rig, forms[rate], layout) for rate, layout in layouts.items()}


def _measure(rig: Rig, form: Format, layout: CaptureLayout) -> float:
    interval_s, noises = 1 / (form.symbol_rate * layout.samples_per_symbol), []
    for _ in range(_CAPTURES):
        capture = rig.capture(layout.duration_s, interval_s)
        halves = np.array_split(capture.volts, 2)
        noises += [own_noise(form, half, capture.interval_s) for half in halves]
    if not (noise_v := math.sqrt(fmean(noise**2 for noise in noises))):
        raise Refused(
            'code.noise = "bench" needs noise, and the oscilloscope shows none in the dark. '
            "Amplify the photodiode's signal."
        )
    return noise_v
