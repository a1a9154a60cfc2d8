"""All that keeps the laser safe. A review starts at `guard`."""
