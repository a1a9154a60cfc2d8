"""Work on a bench outside a run: check, calibrate, simulate, switch off."""
