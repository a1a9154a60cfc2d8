"""What a calibration knows, and its file."""
