"""Earlier import paths."""

from .advice import replay_text as replay_text
from .advice import support_warnings as support_warnings
