"""What the user chooses for a modem, and the format of frame that follows at a rate."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, get_args

import numpy as np

from ...errors import Refused
from ..checks import one_of, positive, whole
from ..own import CheckedCodec, OwnCodec
from .ldpc import MOST_BITS as MOST_BITS
from .ldpc import Ldpc

CRC_BITS = 24

Modulation = Literal["auto", "ook", "pam4", "pam8", "pam16"]
Noise = Literal["added", "bench"]

LEAST_BITS = 40
LEAST_RATE = 0.05  # below it, the clocks drift too far within the preamble that a frame needs
GUARD = 8  # symbols at each end of a frame

_WIDTHS = {"ook": 1, "pam4": 2, "pam8": 3, "pam16": 4}  # bits in a symbol
_AUTO_CODE_RATE = 0.75
_MOST_CODE_RATE = 0.95  # the standard's


_checked = lru_cache(maxsize=256)(CheckedCodec)


@dataclass(frozen=True)
class Format:
    """One round's frame: guard, half of the preamble, data, the other half, guard.

    Attributes
    ----------
    k
        The bits that go into the encoder, the CRC among them.
    modulation
        Such as "ook".
    data_symbols
        How many carry the coded bits.
    symbol_rate, codec
        As for `Code`.
    """

    k: int
    modulation: str
    data_symbols: int
    symbol_rate: float
    codec: OwnCodec | None = None

    @property
    def order(self) -> int:
        """M, the number of levels."""
        return 1 << _WIDTHS[self.modulation]

    @property
    def n(self) -> int:
        """The coded bits in a round."""
        return self.data_symbols * _WIDTHS[self.modulation]

    @property
    def payload_bits(self) -> int:
        """k, less the CRC."""
        return self.k - CRC_BITS

    @property
    def preamble_symbols(self) -> int:
        """The known symbols. They grow as the rate falls, since the SNR that decodes falls too."""
        return 32 * max(16, math.ceil(16 * self.data_symbols / self.k))

    @property
    def guard_symbols(self) -> int:
        """The symbols at the mean level, at both ends together."""
        return 2 * GUARD

    @property
    def frame_symbols(self) -> int:
        """All the symbols of a frame."""
        return self.data_symbols + self.preamble_symbols + self.guard_symbols

    @property
    def samples_per_symbol(self) -> int:
        """The sampling that keeps the loss from a symbol's edges to about 0.2 dB."""
        return max(8, 2 * self.order)

    @cached_property
    def ldpc(self) -> Ldpc:
        """The code of one round."""
        return Ldpc(self.k, self.n)

    @property
    def fec(self) -> Ldpc | CheckedCodec:
        """The code in use: `ldpc`, or the user's own."""
        return _checked(self.codec, self.k, self.n) if self.codec else self.ldpc

    @property
    def title(self) -> str:
        """The code in words."""
        return f"{self.codec.name if self.codec else 'NR LDPC'} ({self.n}, {self.k})"


@dataclass(frozen=True)
class Code:
    """A modem: 5G NR LDPC on intensity levels.

    Parameters
    ----------
    bits
        How many go into the encoder, the CRC's 24 among them.
    modulation
        "auto" takes the fewest levels whose code rate is at most 3/4.
    symbol_rate
        In hertz.
    codec
        A user's code in place of LDPC, as `plan(codec=...)` wraps it.
    noise
        "added" tops each capture's noise up to the SNR. "bench" adds none, and dims the light
        until the bench's own noise gives it.

    Examples
    --------
    >>> from fsoharq.core import Code
    >>> form = Code(bits=1024).format(rate=0.5)
    >>> form.modulation, form.n
    ('ook', 2048)
    """

    bits: int = 1024
    modulation: Modulation = "auto"
    symbol_rate: float = 1e6
    codec: OwnCodec | None = None
    noise: Noise = "added"

    def __post_init__(self) -> None:
        one_of("noise", self.noise, get_args(Noise))
        one_of("modulation", self.modulation, get_args(Modulation))
        object.__setattr__(self, "bits", whole("bits", self.bits, LEAST_BITS, MOST_BITS))
        object.__setattr__(self, "symbol_rate", positive("symbol_rate", self.symbol_rate))

    def format(self, rate: float) -> Format:
        """Lay out the frame for a rate, or refuse it and say what would fit.

        Parameters
        ----------
        rate
            In bits a symbol. The data take `bits`/`rate` symbols, rounded up.

        Returns
        -------
        Format
            One round's frame.
        """
        return _format(self, positive("rate", rate))

    def check(self, rate: float, incremental: bool) -> None:
        """Refuse a rate that it cannot carry, or redundancy versions that it does not have.

        Parameters
        ----------
        rate
            In bits a symbol.
        incremental
            Whether the scheme needs redundancy versions.
        """
        form = self.format(rate)
        if not (self.codec and self.codec.make and incremental):
            return
        if not getattr(form.fec, "incremental", True):
            raise Refused(
                f'Scheme "ir" needs a method decode_versions(llrs), which the codec '
                f'{self.codec.name} has not. Add it, or use "cc" or "arq".'
            )


@lru_cache(maxsize=256)
def _format(code: Code, rate: float) -> Format:
    # The receiver needs these. Load them now, and not at its first capture with the laser on.
    import scipy.linalg
    import scipy.ndimage  # noqa: F401

    if rate < LEAST_RATE:
        raise Refused(f"The modem needs a rate of {LEAST_RATE:g} or more, not {rate:g}.")
    symbols = math.ceil(code.bits / rate - 1e-9)
    easy = [name for name, width in _WIDTHS.items() if rate <= _AUTO_CODE_RATE * width]
    chosen = easy[:1] if code.modulation == "auto" else [code.modulation]
    n = symbols * _WIDTHS[chosen[0]] if chosen else 0
    if n >= code.bits and (code.codec or _decodes(code.bits, n)):
        return Format(code.bits, chosen[0], symbols, code.symbol_rate, code.codec)

    most = {name: _most_rate(code.bits, width) for name, width in _WIDTHS.items()}
    limit = most[chosen[0]] if chosen else _AUTO_CODE_RATE * max(_WIDTHS.values())
    others = [name for name in most if rate <= most[name]]
    advice = (
        f'Lower the rate, or use modulation "{(easy or others)[0]}".'
        if others
        else f'Lower the rate: the most of any modulation is {most["pam16"]:g}, with "pam16".'
    )
    raise Refused(
        f'Modulation "{code.modulation}" carries rates up to {limit:g} with {code.bits} bits, '
        f"not {rate:g}. {advice}"
    )


def _decodes(k: int, n: int) -> bool:
    """Whether a round without noise decodes. At high rates it may leave out too much parity."""
    if k > _MOST_CODE_RATE * n:
        return False
    ldpc = Ldpc(k, n)
    return bool(ldpc.decode(50 - 100.0 * ldpc.encode(np.ones(k))).all())  # a lost bit reads as 0


def _most_rate(k: int, width: int) -> float:
    """The highest rate at `width` bits a symbol, rounded down to two decimals."""
    counts = range(k // width, 2 * k // width)
    least = counts[bisect_left(counts, True, key=lambda count: _decodes(k, count * width))]
    return math.floor(100 * k / least) / 100
