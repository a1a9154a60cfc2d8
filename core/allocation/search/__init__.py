"""Searches on a model of the outage, where no single threshold sums up an allocation."""

from .powers import moving_constant, moving_optimum

__all__ = ["moving_constant", "moving_optimum"]
