"""How a twin is served, parses its messages, and fails."""
