"""A coded point's decoder metrics and waveform impairments, summed over its rounds."""

import json
import math
import sqlite3
from dataclasses import dataclass

import numpy as np

from ...core.checks import Floats
from ...core.modem import Impairments
from ...core.modem.inspection import bandwidth
from ..settings import units

_SUMS = """
SELECT point, count(*), count(version), sum(undetected), total(bit_errors),
       total(bits * (version IS NOT NULL)), avg(iterations * (version IS NOT NULL)),
       avg(added_noise * added_noise),
       total(added_noise * added_noise / (added_noise * added_noise + own_noise * own_noise)),
       avg(CASE WHEN NOT crc THEN own_noise * own_noise END)
FROM receptions GROUP BY point
"""
# The latest rounds are enough, and keep a long run quick to open.
_IMPAIRMENTS = f"""
SELECT own_noise, added_noise, {", ".join(Impairments._fields)}
FROM impairments JOIN receptions USING (point, packet, round)
WHERE point = ? AND signal IS NOT NULL ORDER BY packet DESC, round DESC LIMIT 2000
"""
_HIGHEST_BANDWIDTH = 3.0  # symbol rates: beyond this, sampling causes more intersymbol interference
_LEAST_HUM = 0.03  # of the noise. A fade within the frame may pass for that much hum.
_LEAST_SNR = 5.0  # A frame with less signal over its noise shows nothing of its shape.


@dataclass(frozen=True)
class WaveformQuality:
    """What a point's captures show beside noise, before any is added.

    Attributes
    ----------
    captures
        How many had a frame in them.
    bandwidth_hz
        That of a one-pole filter with as much intersymbol interference; None if over `resolved_hz`.
    resolved_hz
        The most bandwidth that these symbols can show.
    level_distortion
        The rms distance of the levels from a straight line, as a share of their rms swing.
    echo
        The strongest echo from 2 to 24 symbols late, as a share of the symbol itself.
    hum_v
        The rms of tones and of the baseline's movement within a frame.
    hum_over_noise
        That over one symbol's noise, with any that was added.
    fade_db
        The rms change of the light from one end of a frame to the other.

    Notes
    -----
    What does not stand out of the noise is 0. `level_distortion`, `echo` and `bandwidth_hz` are
    None if no frame was `clear` enough to show them.
    """

    captures: int
    clear: int
    bandwidth_hz: float | None
    resolved_hz: float
    level_distortion: float | None
    echo: float | None
    hum_v: float
    hum_over_noise: float
    fade_db: float


@dataclass(frozen=True)
class Decoding:
    """`found` counts the rounds whose frame stood out of the noise, and the bit error rate before
    decoding is theirs. `added_noise` is one symbol's deviation, in the detector's unit, and
    `added_share` its mean share of the noise's power. `own_noise` is the bench's, in the rounds
    that ended in a NACK. `undetected` ACKs had a wrong payload."""

    rounds: int
    found: int
    undetected: int
    bit_error_rate: float | None
    iterations: float | None
    added_noise: float
    added_share: float
    own_noise: float | None = None
    waveform: WaveformQuality | None = None

    def lines(self) -> list[str]:
        """In words."""
        errors = self.bit_error_rate
        noise = (
            f"Noise added: {units.show(self.added_noise, 'V', 3)} a symbol, "
            f"{self.added_share:.0%} of the noise's power"
            if self.added_noise
            else "No noise was added"
        )
        if self.own_noise is not None:
            noise += f". The bench's own, at a NACK: {units.show(self.own_noise, 'V', 3)} a symbol"
        return [
            f"Frames found in {self.found:,} of {self.rounds:,} rounds"
            + (" (the rest were too faint)" if self.found < self.rounds else "")
            + ("" if errors is None else f", with {errors:.1%} of bits wrong before decoding")
            + f"; {self.undetected:,} undetected errors",
            noise,
            *([_waveform_text(self.waveform)] if self.waveform else []),
        ]


def _waveform_text(seen: WaveformQuality) -> str:
    parts = ["no frame clear enough to give the bandwidth or the level distortion"]
    if seen.echo is not None:
        band = units.show(seen.bandwidth_hz or seen.resolved_hz, "Hz", 2)
        parts = [
            f"a bandwidth of {'' if seen.bandwidth_hz else 'over '}{band}",
            f"level distortion of {seen.level_distortion:.1%}",
        ]
        if seen.echo >= 0.001:
            parts.append(f"an echo of {seen.echo:.1%}")
    hum = f"hum of {units.show(seen.hum_v, 'V', 2)} rms within a frame"
    fade_moved = seen.fade_db >= 0.05
    doubt = "; the moving fade may account for it" if fade_moved else ""
    hum += f" ({seen.hum_over_noise:.2g} times the noise{doubt})"
    parts.append(
        hum if seen.hum_over_noise >= _LEAST_HUM else "no hum that stands out of the noise"
    )
    if fade_moved:
        parts.append(f"a fade of {seen.fade_db:.2f} dB within a frame")
    return f"The captures show {', '.join(parts[:-1])} and {parts[-1]}"


def read_decodings(db: sqlite3.Connection) -> dict[int, Decoding]:
    """For each coded point that has a packet."""
    decodings = {}
    for row in db.execute(_SUMS):
        point, rounds, found, undetected, errors, bits, iterations, added, shares, own = row
        decodings[point] = Decoding(
            rounds,
            found,
            undetected,
            errors / bits if found else None,
            iterations * rounds / found if found else None,
            math.sqrt(added),
            shares / rounds,
            None if own is None else math.sqrt(own),
            _waveform(db, point),
        )
    return decodings


def _waveform(db: sqlite3.Connection, point: int) -> WaveformQuality | None:
    if not len(rows := np.array(db.execute(_IMPAIRMENTS, (point,)).fetchall())):
        return None
    (code,) = db.execute("SELECT code FROM scenarios WHERE point = ?", (point,)).fetchone()
    rate_hz = json.loads(code)["symbol_rate"]
    noise, added, signal, spill, echo, distortion, hum, fade_db = rows.T
    snr, resolved_hz = signal / np.maximum(noise, 1e-300), _HIGHEST_BANDWIDTH * rate_hz
    # The shape shows best in the strongest frames. Hum shows best in the faintest, on a fine range.
    clear = snr >= max(_LEAST_SNR, np.quantile(snr, 0.75))
    faint = signal <= np.median(signal)
    bandwidth_hz = nonlinearity = strongest_echo = None
    if clear.any():
        bandwidth_hz = bandwidth(rate_hz, float(spill[clear].mean()))
        bandwidth_hz = bandwidth_hz if bandwidth_hz and bandwidth_hz < resolved_hz else None
        nonlinearity = float(np.median(distortion[clear]))
        strongest_echo = float(np.median(echo[clear]))
    # One capture in a thousand shows a tone by chance.
    hum_v = _rms(hum[faint]) if np.mean(hum[faint] > 0) > 0.1 else 0.0
    share = hum_v / max(_rms(np.hypot(noise, added)[faint]), 1e-300)
    moved = _rms(fade_db[snr >= np.median(snr)])
    return WaveformQuality(
        len(rows),
        int(clear.sum()),
        bandwidth_hz,
        resolved_hz,
        nonlinearity,
        strongest_echo,
        hum_v,
        share,
        moved,
    )


def _rms(values: Floats) -> float:
    return math.sqrt(np.square(values).mean())
