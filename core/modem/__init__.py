"""Real packets: bits into a frame of light levels, and captured samples into an ACK or a NACK."""

from .code import Code, Format, Modulation
from .frame import transmit, versions
from .inspection import Impairments, Noisy, add_noise, own_noise
from .ldpc import Ldpc
from .receiver import Receiver, Reception, bit_errors

__all__ = [
    "Code",
    "Format",
    "Impairments",
    "Ldpc",
    "Modulation",
    "Noisy",
    "Receiver",
    "Reception",
    "add_noise",
    "bit_errors",
    "own_noise",
    "transmit",
    "versions",
]
