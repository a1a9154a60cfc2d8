"""Parts that several pages use, and those always in view."""
