"""What a coded point's receiver met, summed over its rounds."""

import math
import sqlite3
from dataclasses import dataclass

_SUMS = """
SELECT point, count(*), count(version), sum(undetected), total(bit_errors),
       total(bits * (version IS NOT NULL)), avg(iterations * (version IS NOT NULL)),
       avg(added_noise * added_noise),
       avg(added_noise * added_noise / (added_noise * added_noise + own_noise * own_noise))
FROM receptions GROUP BY point
"""


@dataclass(frozen=True)
class Decoding:
    """`found` counts the rounds whose frame stood out of the noise, and the bit error rate before
    decoding is theirs. `added_noise` is one symbol's deviation, in the detector's unit, and
    `added_share` its mean share of the noise's power. `undetected` ACKs had a wrong payload."""

    rounds: int
    found: int
    undetected: int
    bit_error_rate: float | None
    iterations: float | None
    added_noise: float
    added_share: float


def read_decodings(db: sqlite3.Connection) -> dict[int, Decoding]:
    return {
        point: Decoding(
            rounds,
            found,
            undetected,
            errors / bits if found else None,
            iterations * rounds / found if found else None,
            math.sqrt(added),
            share,
        )
        for point, rounds, found, undetected, errors, bits, iterations, added, share in db.execute(
            _SUMS
        )
    }
