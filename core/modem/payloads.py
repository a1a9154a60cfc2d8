"""Earlier import paths."""

from .frame import Payloads as Payloads
