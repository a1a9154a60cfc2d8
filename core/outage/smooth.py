"""The earlier place of `smooth_fades`."""

from .process import smooth_fades as smooth_fades
