"""A run's stored packets as the records that they were, for the charts of a resumed run."""

import math
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from ...testbed.records import Packet, Round
from ...testbed.results.run import reading
from ...testbed.storage.schema import CLIP_MASK

_BATCH = 5000


def stored_packets(path: Path, point: int) -> Iterator[list[Packet]]:
    """In order, a few at a time."""
    where = "WHERE point = ? ORDER BY packet"
    columns = (
        f"point, packet, fade, weight, stratum, clipped, time_s, duration_s, sent, {CLIP_MASK}"
    )
    with reading(path) as db:
        packets = db.execute(f"SELECT {columns} FROM packets {where}", (point,))
        rounds = db.execute(f"SELECT power_w, reading, ack FROM rounds {where}, round", (point,))
        each_round = (
            Round(power_w, math.nan if read is None else read, bool(ack))
            for power_w, read, ack in rounds
        )
        while rows := packets.fetchmany(_BATCH):
            yield [
                Packet._make((*row, tuple(islice(each_round, sent)), mask))
                for *row, sent, mask in rows
            ]
