"""The light that the twins share: the truth, which no controller may read."""
