"""Settings files while they are edited. No Qt."""
