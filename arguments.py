"""`typed` is in errors.py."""

from .errors import typed as typed
