"""An intensity modulator: finding its peak, measuring it, and playing frames through it."""
