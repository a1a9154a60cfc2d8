"""Measuring the instruments' curves. It starts at `procedure`."""
