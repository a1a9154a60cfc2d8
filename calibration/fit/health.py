"""Faults of a recording that a fit would hide: noise and saturation."""

import math

import numpy as np

from .likelihood import Floats


def range_warnings(ordered: Floats, floor: float, mean: float) -> list[str]:
    """Whether the fades, given as sorted multiples of their `mean`, leave the detector's range."""
    n, warnings = ordered.size, []
    if dead := int(np.searchsorted(ordered, 0, side="right")):
        depth = f", below {10 * math.log10(floor):.1f} dB of the mean" if floor else ""
        warnings.append(
            f"{dead:,} of {n:,} samples are zero or negative: the deepest fades are lost in the "
            f"detector's noise or offset{depth}. The fit counts them, but not their depth. "
            "Check --dark."
        )
    for end, sequence in (("greatest", ordered[::-1]), ("least", ordered)):
        stuck = int(np.argmax(sequence != sequence[0]))
        # An ADC repeats its values too, but its last level holds fewer than the one before.
        beside = int(np.sum(ordered == sequence[stuck]))
        if stuck >= max(10, 3 * beside) and sequence[0] > 0:
            warnings.append(
                f"{stuck:,} of {n:,} samples sit at the {end} value, {sequence[0] * mean:.4g}: the "
                "detector's range ends there. The fit allows for that; the scintillation index "
                "and the mean do not."
            )
    return warnings
