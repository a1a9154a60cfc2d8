"""Power meters, and photodiodes on oscilloscopes."""
