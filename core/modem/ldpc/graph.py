"""Earlier import paths."""

from .block import Bits as Bits
from .block import Indices as Indices
