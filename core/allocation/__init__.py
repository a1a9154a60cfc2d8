"""Choosing the power of each round."""
