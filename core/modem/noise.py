"""Earlier import paths."""

from .inspection import Noisy as Noisy
from .inspection import of_the_path as of_the_path
