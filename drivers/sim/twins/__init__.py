"""One simulated instrument to a file."""
