"""The receiver. It is given captured samples, and never the fade, the power or the message.

It works in steps, of which all but the first take a batch of frames: `timing.find` places a frame,
`MatchedFilter.means` gives its symbols, `equalise` their likelihoods, and `decode` the decisions.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import Floats
from .code import Format
from .equaliser import equalise
from .frame import bit_llrs, check_crc, codeword, hard_bits
from .ldpc import Bits, Indices
from .timing import MatchedFilter, find, read_versions

_BOTH_HALVES = 3  # the bits of a version that an inverting detector flips


@dataclass(frozen=True, eq=False)
class Reception:
    """One round's ACK or NACK, and the decoder's metrics. A frame too faint to find has none.

    Attributes
    ----------
    ack, payload
        The CRC's result and the decoder's best guess, both from all rounds so far.
    version
        This round's redundancy version.
    snr_db
        An estimate of this round's γ.
    clock_ppm
        How much faster than nominal its symbols came.
    iterations
        How many the decoder took.
    hard_bits
        Its n decisions before decoding.
    symbols
        Its equalised data, on a scale where the levels run from 0 to 2.
    inverted
        True of an ACK whose samples fell as the light rose.
    """

    ack: bool = False
    version: int | None = None
    snr_db: float | None = None
    clock_ppm: float | None = None
    iterations: int = 0
    hard_bits: Bits | None = None
    payload: Bits | None = None
    symbols: Floats | None = None
    inverted: bool = False

    @property
    def found(self) -> bool:
        """Whether the capture held a frame that stood out of the noise."""
        return self.version is not None


class Decisions(NamedTuple):
    """For each packet of a batch: the decoder's best guess, the CRC's result and the iterations."""

    payloads: Bits
    acks: NDArray[np.bool_]
    iterations: Indices


def decode(form: Format, received: Mapping[int, Floats]) -> Decisions:
    """Decode packets from the log-likelihoods (M, packets, symbols) of each version's levels.

    Those of a version's rounds add. Zeros stand for a round that was not found.
    """
    llrs = {version: bit_llrs(total) for version, total in received.items()}
    words, iterations = form.fec.decode_versions(llrs)
    return Decisions(*check_crc(words), iterations)


class Combiner:
    """Decodes many packets side by side, each from all of its rounds so far.

    Rounds of one version add their symbols' likelihoods, and the versions then add their bits'.
    `follow` is as for `Receiver`.
    """

    def __init__(self, form: Format, packets: int, *, follow: bool = True) -> None:
        self._form, self._follow = form, follow
        self._received: dict[int, Floats] = {}
        self._first = np.full(packets, -1)  # the version that each packet's first frame read as

    def forget(self) -> None:
        """Drop all rounds so far."""
        self._received = {}
        self._first[:] = -1

    def receive(
        self, packets: ArrayLike, filtered: Floats, versions: ArrayLike | None = None
    ) -> list[Reception]:
        """Take one round of each of these packets, as the matched filter's (frames, symbols).

        Unless their `versions` are known, they are read here, and a frame may prove too faint.
        """
        if versions is None:
            versions, found = read_versions(self._form, filtered)
        else:
            versions, found = np.asarray(versions), np.ones(len(filtered), bool)
        if not found.any():
            return [Reception()] * len(found)
        received = iter(self._receive(np.asarray(packets)[found], filtered[found], versions[found]))
        return [next(received) if there else Reception() for there in found]

    def receive_captures(
        self, packets: Sequence[int], captures: Sequence[tuple[ArrayLike, float]]
    ) -> list[Reception]:
        """Take one round of each of these packets, as samples and the seconds between them."""
        if all(is_filtered(self._form, samples, interval_s) for samples, interval_s in captures):
            return self.receive(packets, np.array([samples for samples, _ in captures], float))
        return [self._find(each, *capture) for each, capture in zip(packets, captures, strict=True)]

    def _find(self, packet: int, samples: ArrayLike, interval_s: float) -> Reception:
        """Receive the frame that lies somewhere in these samples."""
        trace = MatchedFilter(self._form, samples, interval_s)
        lock = find(self._form, trace, follow=self._follow)
        if lock is None:
            return Reception()
        filtered = trace.means(lock.edges(self._form)[None])
        (received,) = self.receive([packet], filtered, [lock.version])
        return replace(received, clock_ppm=(1 / lock.period - 1) * 1e6)

    def _receive(self, packets: Indices, filtered: Floats, versions: Indices) -> list[Reception]:
        form = self._form
        frames = equalise(form, filtered, versions, follow=self._follow)
        likelihoods = frames.likelihoods()
        for version in np.unique(versions).tolist():
            if version not in self._received:
                shape = form.order, len(self._first), form.data_symbols
                self._received[version] = np.zeros(shape)
            these = versions == version
            self._received[version][:, packets[these]] += likelihoods[:, these]
        self._first[packets] = np.where(self._first[packets] < 0, versions, self._first[packets])
        decided, inverted = self._decide(packets)
        hard = hard_bits(frames.symbols, frames.levels)
        hard[inverted, : form.data_symbols] ^= 1  # In a Gray code, only the first bit flips.
        return [
            Reception(
                ack=bool(decided.acks[i]),
                version=int(versions[i] ^ _BOTH_HALVES if turned else versions[i]),
                snr_db=10 * math.log10(frames.snr[i]),
                iterations=int(decided.iterations[i]),
                hard_bits=hard[i],
                payload=decided.payloads[i],
                symbols=2 - frames.symbols[i] if turned else frames.symbols[i],
                inverted=turned,
            )
            for i, turned in enumerate(inverted.tolist())
        ]

    def _decide(self, packets: Indices) -> tuple[Decisions, NDArray[np.bool_]]:
        """The decoder's answers, and which of them took the signal to be inverted.

        An inverted version 0 or 2 reads as 3 or 1, and only the CRC can tell them apart. A packet
        begins with 0 and 2, so a link that does not invert is seldom decoded twice.
        """
        received = {version: total[:, packets] for version, total in self._received.items()}
        decided, inverted = decode(self._form, received), np.zeros(len(packets), bool)
        ambiguous = np.flatnonzero((self._first[packets] % 2 == 1) & ~decided.acks)
        if self._follow and len(ambiguous):
            turned = {
                read ^ _BOTH_HALVES: total[::-1, ambiguous] for read, total in received.items()
            }
            again = decode(self._form, turned)
            inverted[ambiguous] = again.acks
            decided.payloads[inverted] = again.payloads[again.acks]
            decided.iterations[inverted] = again.iterations[again.acks]
            decided.acks[inverted] = True
        return decided, inverted


class Receiver:
    """Decodes a packet from its rounds, combining each with those before it.

    Parameters
    ----------
    form
        The frame, from `Code.format`.
    follow
        Whether to follow the gain and the baseline within a frame, and to find the polarity.
        Without it, the link is taken to be steady and not inverted.
    """

    def __init__(self, form: Format, *, follow: bool = True) -> None:
        self._combiner = Combiner(form, 1, follow=follow)

    def start(self) -> None:
        """Forget the last packet."""
        self._combiner.forget()

    def receive(self, samples: ArrayLike, interval_s: float) -> Reception:
        """Take one round, and decode it together with the packet's earlier ones.

        Parameters
        ----------
        samples
            In any linear unit, of either sign, with a whole frame somewhere among them. Or else
            exactly one frame at one sample a symbol, as real timing cuts it from a record.
        interval_s
            The nominal time from one sample to the next.

        Returns
        -------
        Reception
            ACK or NACK, with the decoder's metrics.
        """
        return self._combiner.receive_captures([0], [(samples, interval_s)])[0]


def is_filtered(form: Format, samples: ArrayLike, interval_s: float) -> bool:
    """Whether these samples are the matched filter's output for exactly one frame."""
    return (
        isinstance(samples, np.ndarray)
        and samples.shape == (form.frame_symbols,)
        and interval_s == 1 / form.symbol_rate
        and bool(np.isfinite(samples).all())
    )


def bit_errors(form: Format, payload: ArrayLike, reception: Reception) -> int | None:
    """Count the bits of a round that were wrong before decoding.

    Parameters
    ----------
    form
        The frame's layout.
    payload
        The bits that were given to `transmit`.
    reception
        What the receiver made of the round.

    Returns
    -------
    int or None
        Out of `form.n`; None if no frame was found.
    """
    if reception.version is None:
        return None
    return int(np.count_nonzero(reception.hard_bits != codeword(form, payload, reception.version)))
