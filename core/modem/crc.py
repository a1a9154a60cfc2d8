"""Earlier import paths."""

from .frame import fixed_bytes as fixed_bytes
