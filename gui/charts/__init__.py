"""Charts as plain values. No Qt."""
