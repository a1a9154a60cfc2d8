"""How often the real decoder fails, as a smooth function of the SNRs."""
