"""A run from start to end. The protocol is in `loop`."""
