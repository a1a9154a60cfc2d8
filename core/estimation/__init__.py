"""Which fades to play, and what their verdicts say of the outage."""
