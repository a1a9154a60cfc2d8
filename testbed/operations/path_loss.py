"""Taking `path_loss` from the detector, and from the power that the operator measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import tomlkit

from ...core.output.files import replacing
from ...errors import Refused
from ..settings import units
from ..settings.bench import Bench, load_bench, parse_bench, stored_calibration

_STEADY_DB = 0.1  # between the quarters of the readings
_CLEAR_OF_NOISE = 20
_AGREED_DB = 0.5  # between a calibrated power and a second meter, each good to about 5%


@dataclass(frozen=True)
class Loss:
    """`bench` is the file as it now stands, and `words` says what that means for calibration."""

    loss_db: float
    bench: Bench
    words: str


def loss_db(
    launch_w: float,
    readings_w: Sequence[float],
    noise_w: float,
    *,
    most_w: float,
    expected_w: float | None,
) -> float:
    """`most_w` is what a perfect diode would give, and `expected_w` what a calibration says.

    Calibration takes launch power from this loss, so a slip in it drives the laser too hard.
    """
    given, received_w = units.show(launch_w, "W"), fmean(readings_w)
    if not received_w > _CLEAR_OF_NOISE * noise_w:
        raise Refused("Too little light reaches the detector to measure the loss. Align it first.")
    quarter = len(readings_w) // 4
    means = [fmean(readings_w[at * quarter : (at + 1) * quarter]) for at in range(4)]
    if max(means) > min(means) * 10 ** (_STEADY_DB / 10):
        raise Refused(
            f"The reading moved by more than {_STEADY_DB} dB while the loss was measured. Keep "
            "the path still, with any turbulence off, and try again."
        )
    if launch_w < received_w:
        raise Refused(
            f"The detector reads {units.show(received_w, 'W')}, more than the {given} at the "
            "laser. Measure that again at this same setting."
        )
    if launch_w > most_w:
        raise Refused(
            f"No diode gives {given} at this current: the most is {units.show(most_w, 'W', 3)}. "
            "Check the unit, and measure at this same setting."
        )
    if expected_w and abs(10 * math.log10(launch_w / expected_w)) > _AGREED_DB:
        raise Refused(
            f"{given} is over {_AGREED_DB} dB from the {units.show(expected_w, 'W')} set. Measure "
            "again at this same setting. If it is right, the calibration is wrong: set the laser "
            "by current, and take the loss then."
        )
    return 10 * math.log10(launch_w / received_w)


def store_loss(bench: Bench, measured_db: float) -> Loss:
    """Change that one value in the bench's file, and leave every comment."""
    measured_db, path = round(measured_db, 2), bench.path
    assert path is not None
    before = load_bench(path)  # It may have been edited since the light came on.
    document = tomlkit.parse(before.text)
    document["path_loss"] = units.show(measured_db, "dB", 6)
    after = parse_bench(document.as_string(), path)
    with replacing(path.resolve(), overwrite=True) as draft:
        draft.write_bytes(after.text.encode())
    was_db = before.tables.path_loss_db
    words = f"path_loss is now {measured_db:g} dB in {path.name}"
    words += ". " if was_db is None else f"; it was {was_db:g} dB. "
    if stored_calibration(after):
        words += "The calibration agrees with it, and still stands."
    elif stored_calibration(before):
        words += "The calibration was made for another loss, so calibrate again before a run."
    else:
        words += "Next, calibrate."
    return Loss(measured_db, after, words)
