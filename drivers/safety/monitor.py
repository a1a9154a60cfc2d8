"""A laser's limits, and the monitor that checks each reading against them and the calibration."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ...errors import InputError, InstrumentError, Refused

_REACTION_S = 2.0
"""The light must be off this soon after a hazard, or the operator must be told beforehand."""
NO_LIGHT = "the laser is on, but under 1% of its light arrives"  # in the text of such a fault
LOST = 0.01  # of the light expected: less is a broken path, not an error of calibration
_LOST_FOR_S = 0.5  # how long a lost beam is measured again before the light goes off
UNCHECKED_S = 0.7  # the longest without a reading that could show a hazard

_LIMIT_MARGIN = 1.02  # A bench may work right at a limit, where noise must not end it.
_CHANGED = 1.26  # 1 dB either way from the last reference
_ESTIMATE_MARGIN = 1.08  # for a gain that is estimated from a packet, or through moving fades
_VISIBLE = 10  # times its error: a fainter signal shows nothing
_PRECISE = 0.07  # of the signal: with no more error than this, a rise of 1 dB cannot be missed
_REFERENCE_SHARE = 0.25  # of the time, at most, for references that only faint readings call for
_TEC_POLL_S, _STORAGE_POLL_S = 1.0, 0.25


@dataclass(frozen=True)
class CutOff:
    """The most light that the detector may see, and the name of that limit.

    A reading is `dark`, and `per_watt` more for each watt.
    """

    most_w: float = math.inf
    name: str = ""
    per_watt: float = 1.0
    dark: float = 0.0


@dataclass(frozen=True)
class Limits:
    """The limits within which a laser is driven.

    Parameters
    ----------
    max_current_a
        The most current that the diode may take.
    max_power_w
        The most launch power that every part of the bench can take.
    needs_tec
        Whether the controller's TEC must be on, and free of faults.
    hang_timeout_s
        The silence that the watchdog takes for a hang.
    cut_off
        The reading above which the monitor switches off.
    max_power_name
        The limit that `max_power_w` comes from, for messages.
    """

    max_current_a: float
    max_power_w: float
    needs_tec: bool = True
    hang_timeout_s: float = 20.0
    cut_off: CutOff = CutOff()
    max_power_name: str = "the bench's limit"

    def __post_init__(self) -> None:
        for name in ("max_current_a", "max_power_w", "hang_timeout_s"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be positive and finite, not {getattr(self, name)}")


class Curve(Protocol):
    """A calibrated, rising L-I curve."""

    @property
    def max_power_w(self) -> float: ...

    def current_a(self, power_w: float) -> float: ...


class InvalidReading(InstrumentError):
    """The readings are not shown to be of the light that was sent, so they are taken again."""


class _MonitoredSource(Protocol):
    """What the monitor needs of a source of light."""

    limits: Limits

    @property
    def lit(self) -> bool: ...

    @property
    def peak_w(self) -> float:
        """The highest launch power that it may now be set to."""

    def confirm_cooling(self) -> None: ...

    def off(self) -> None: ...


class LightMonitor:
    """Switches a source off, and raises, for too much light, a lost beam or a failing run file.

    Every reading goes to `check_reading`. A mode that knows what should arrive also gives that to
    `compare`. A reference is a reading with the fading stopped. When one is due, the mode gives it
    to `note_reference`, and then calls `check_reference`.
    A signal is a reading less the dark level, and its `error` is the most that noise could add.

    Attributes
    ----------
    gain
        The light over the calibrated light, at the last reference.
    gain_changed
        Whether the last comparison lay over 1 dB from that.
    suspect
        Whether by the last comparison the light may be lost, or over a limit.
    by_clock
        False for a simulation that must repeat by its seed: elapsed time makes no reference due.
    """

    def __init__(
        self, source: _MonitoredSource, action: str = "the laser was switched off"
    ) -> None:
        self._safety_action = action
        self._source, self.cut_off = source, source.limits.cut_off
        self.detector_name = "detector"
        self.gain, self.gain_changed, self.by_clock = 1.0, False, True
        self.suspect = False
        self._lost_since_s: float | None = None
        self._checked_s, self._reference_took_s = time.monotonic(), 0.0
        self._due_since_s: float | None = None
        self._read_s = self._checked_s
        self._cooling_at = self._checked_s + _TEC_POLL_S
        self._storage: tuple[Callable[[], None], int] | None = None
        self._storage_at = -math.inf

    def watch_storage(self, require_writable: Callable[[], None]) -> None:
        """Have `poll` call this on the present thread. It raises if results cannot be stored."""
        self._storage = require_writable, threading.get_ident()

    def poll(self) -> None:
        """The source calls this in every wait."""
        if self._storage and (now_s := time.monotonic()) >= self._storage_at:
            require_writable, thread = self._storage
            if self._source.lit and thread == threading.get_ident():
                self._storage_at = now_s + _STORAGE_POLL_S
                require_writable()

    def check_cooling(self) -> None:
        """Not every controller trips when its TEC goes off, so it is asked once a second."""
        if (now_s := time.monotonic()) >= self._cooling_at and self._source.lit:
            self._cooling_at = now_s + _TEC_POLL_S
            self._source.confirm_cooling()

    def check_reading(self, reading: float) -> None:
        """Switch off and raise `Refused` if a reading, in the detector's unit, is over the cut-off.

        A faint reading says nothing of the launch power, but a bright one shows a limit is passed.
        """
        cut_off, self._read_s = self.cut_off, time.monotonic()
        # Either way from the dark level, since the detector's polarity may be stated wrongly.
        seen_w = abs((reading - cut_off.dark) / cut_off.per_watt)
        if seen_w > cut_off.most_w * _LIMIT_MARGIN and self._source.lit:
            self._source.off()
            raise Refused(
                f"The detector read {seen_w * 1e3:.4g} mW, over {cut_off.name} of "
                f"{cut_off.most_w * 1e3:.4g} mW, so {self._safety_action}."
            )
        self.check_cooling()

    def allows_gain(self, gain: float, launch_w: float | None = None) -> bool:
        """Whether a launch, by default the peak, keeps within the limits at this gain."""
        launch_w = self._source.peak_w if launch_w is None else launch_w
        return launch_w * gain <= self._source.limits.max_power_w * _LIMIT_MARGIN

    def check_gain(self, gain: float, launch_w: float | None = None) -> None:
        """Switch off and raise `Refused` unless `allows_gain`.

        A detector cannot tell a brighter laser from a clearer path, so this takes it for either.
        """
        launch_w, limits = (
            self._source.peak_w if launch_w is None else launch_w,
            self._source.limits,
        )
        if not self.allows_gain(gain, launch_w):
            self._source.off()
            raise Refused(
                f"The light is {10 * math.log10(gain):.2f} dB above the calibration, so a launch "
                f"of {launch_w * 1e3:.4g} mW acts as {launch_w * gain * 1e3:.4g} mW, "
                f"and {limits.max_power_name} allows {limits.max_power_w * 1e3:.4g} mW. "
                f"{self._safety_action.capitalize()}. Put the path back as it was, or correct "
                "`path_loss` and calibrate again."
            )

    def compare(self, signal: float, least: float, most: float, error: float) -> None:
        """Compare a signal with the `least` and the `most` that the calibration expects of it.

        Raises `InvalidReading` for a lost beam, and `InstrumentError` once that has lasted.
        """
        if max(signal, most) <= _VISIBLE * error:
            self.suspect = self.gain_changed = False
            return
        if visible := least > _VISIBLE * error:
            self._require_beam(signal, LOST * least)
        if error <= _PRECISE * most * self.gain:
            self._checked_s = time.monotonic()
        lowest_gain, highest_gain = (signal - error) / most, (signal + error) / least
        certain_gain = lowest_gain / _ESTIMATE_MARGIN
        too_bright = certain_gain > self.gain and not self.allows_gain(certain_gain)
        self.suspect = too_bright or (visible and signal < error)
        self.gain_changed = (
            lowest_gain > self.gain * _CHANGED or highest_gain < self.gain / _CHANGED
        )

    @property
    def reference_due(self) -> bool:
        """Whether the light is `suspect`, or has long been too faint to judge."""
        now_s = time.monotonic()
        unchecked_s = max(UNCHECKED_S, self._reference_took_s / _REFERENCE_SHARE)
        due = self.suspect or (self.by_clock and now_s > self._checked_s + unchecked_s)
        self._due_since_s = now_s if due else None
        return due

    @property
    def unread_s(self) -> float:
        """The time since the last reading."""
        return time.monotonic() - self._read_s

    def note_reference(self, signal: float, expected: float) -> float:
        """Record a reference reading, and return its gain. Raises as `compare` does."""
        self._require_beam(signal, LOST * expected)
        self._checked_s = time.monotonic()
        if self._due_since_s is not None:
            self._reference_took_s, self._due_since_s = self._checked_s - self._due_since_s, None
        self.gain, self.gain_changed, self.suspect = signal / expected, False, False
        return self.gain

    def check_reference(self, relative_error: float, uncertainty_db: float) -> None:
        """`check_gain` of the last reference, less what noise and the calibration could explain."""
        self.check_gain((self.gain - relative_error) * 10 ** (-uncertainty_db / 10))

    def _require_beam(self, signal: float, least: float) -> None:
        if signal >= least:
            self._lost_since_s = None
            return
        problem = f"{NO_LIGHT}: is the path blocked or open?"
        self._lost_since_s = self._lost_since_s or time.monotonic()
        if time.monotonic() < self._lost_since_s + _LOST_FOR_S:
            raise InvalidReading(self.detector_name, problem)
        self._source.off()
        raise InstrumentError(self.detector_name, f"{problem} {self._safety_action.capitalize()}")


def slow_reaction(seconds: float, cause: str) -> list[str]:
    """A caution for the operator, if the light may stay on for longer than it should."""
    if seconds <= _REACTION_S:
        return []
    return [
        f"{cause}, so the laser may stay on for about {math.ceil(seconds)} s after the beam is "
        "lost or the light passes a limit."
    ]
