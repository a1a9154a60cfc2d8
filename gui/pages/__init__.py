"""One page of the window to a file."""
