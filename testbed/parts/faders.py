"""The kinds of fader: the range of each, how long it takes, and how it holds a packet's fade."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from ...calibration import AttenuatorCurve, Calibration
from ...drivers.rig import Rig
from ...drivers.safety.monitor import InvalidReading
from ...errors import InstrumentError, Refused

if TYPE_CHECKING:  # `off` loads this file, and must not wait for SciPy.
    from ...core import Plan

HEADROOM_DB = 10.0  # the attenuation that usually stands for z = 1
MARGIN_DB, LEAST_MARGIN_DB = 6.0, 0.5  # between a threshold and the end of a fader's range
NO_EMULATOR = "The fades were put into the laser's own power, and no emulator was in the path"
NEEDS_VOLTAGE_DRIVEN = (
    "Playing fades in real time needs a voltage-driven attenuator on a waveform generator "
    '(attenuator.driver = "keysight-33500b", "siglent-sdg" or a plug-in).'
)


class NoiseLimit(NamedTuple):
    """`check` takes a headroom in dB, and gives its warnings or refuses it.

    Where the noise must be a given size, the headroom must be `within` two limits. `out_of_range`
    then says what to do if the attenuator is short of so many dB, or has too many if negative.
    """

    most_headroom_db: float
    check: Callable[[float], list[str]]
    within_db: tuple[float, float] = (-math.inf, math.inf)
    out_of_range: Callable[[float], str] = lambda _: "Change snr_db or attenuator.headroom."


class PointNeeds(NamedTuple):
    """What a point asks of a fader.

    `deciding_w` is the least P·z on which an ACK turns. With `snr_measured`, the point's SNR was
    measured at `HEADROOM_DB`.
    """

    plan: "Plan"
    deciding_w: float
    power_scale: float
    snr_measured: bool
    noise: NoiseLimit


class Placement(NamedTuple):
    """The attenuation that stands for z = 1, and the part of it that a range attenuator holds."""

    headroom_db: float
    range_db: float
    warnings: list[str]


class HeldFade(NamedTuple):
    """How a round is sent: `power_w` from the laser, and `fade` on the path after it."""

    power_w: float
    fade: float
    clipped: int  # 1 if the fade asked for was above the fader's range, -1 if below


class FadeHolder(ABC):
    """A fader on an open rig, which holds one fade at a time. A command may end in the background.

    With `confirm`, the path is first confirmed to be as it was set, which a move would hide.
    """

    reference_fade = 1.0  # at which the path's gain is measured

    @abstractmethod
    def hold(self, power_w: float, fade: float | None, *, first: bool) -> HeldFade:
        """Begin to set the fade of a round, which may be a packet's `first`."""

    @abstractmethod
    def settled_at(self) -> float:
        """Wait for the command. Returns when the light settles, on `time.perf_counter`."""

    @abstractmethod
    def end_packet(self, power_w: float, next_fade: float | None, *, confirm: bool) -> float:
        """After a packet's last reading: the power to rest at, before one that begins at `power_w`.

        That packet's fade may be known already.
        """

    @abstractmethod
    def require_valid(self) -> None:
        """Raise `InvalidReading` unless the packet's fades were as they should have been."""

    @abstractmethod
    def recover(self) -> None:
        """Start over, trusting no earlier setting."""

    def close(self, *, recover: bool) -> None:  # noqa: B027
        """Wait for whatever is still in the background."""


class Fader(ABC):
    """`headroom_db` is the attenuation that stands for z = 1, if that is not ours to choose.

    A path whose fades are not drawn by fsoharq has a `coherence_s`, and `idle_s` between packets.
    """

    headroom_db: float | None = None
    coherence_s: float | None = None
    idle_s: float = 0.0

    @property
    def controlled(self) -> bool:
        """Whether fsoharq draws the fades, and so knows what light should arrive."""
        return self.coherence_s is None

    def limits_w(self) -> dict[str, float]:
        """The launch power at which each of its limits is reached, by the key."""
        return {}

    @abstractmethod
    def place(self, needs: PointNeeds, calibration: Calibration) -> Placement:
        """Put every round's threshold inside the range and clear of the noise, or refuse."""

    def change_s(
        self, calibration: Calibration, steps_db: Sequence[float], exchange_s: float
    ) -> float:
        """The mean time from one fade to the next, over steps of these sizes."""
        return 0.0

    def error_w(self, calibration: Calibration) -> float:
        """The launch power by which it may put even the deepest fade off."""
        return 0.0

    def playback_curve(self, calibration: Calibration) -> AttenuatorCurve:
        """The voltages by which a generator plays fades against the clock, or a refusal."""
        raise Refused(f"{NEEDS_VOLTAGE_DRIVEN} This bench has no attenuator.")

    def cautions(self) -> list[str]:
        """What the operator must know before consenting to a run."""
        return []

    @abstractmethod
    def holder(
        self, rig: Rig, calibration: Calibration, plan: "Plan", headroom_db: float, range_db: float
    ) -> FadeHolder:
        """Set the path for a point. A range attenuator takes `range_db` of the headroom."""


@dataclass(frozen=True)
class PathFader(Fader):
    """A turbulence chamber or a real link, which fades by itself."""

    coherence_s: float | None
    idle_s: float
    headroom_db: float | None = 0.0

    def place(self, needs: PointNeeds, calibration: Calibration) -> Placement:
        return Placement(0.0, 0.0, needs.noise.check(0.0))

    def cautions(self) -> list[str]:
        return [
            "The path fades by itself, so a lost beam or a brighter laser looks like a fade, and "
            "will not switch the laser off. A reading over detector.max_input will."
        ]

    def holder(
        self, rig: Rig, calibration: Calibration, plan: "Plan", headroom_db: float, range_db: float
    ) -> FadeHolder:
        return _PathHolder(rig, self.idle_s)


class _PathHolder(FadeHolder):
    """It waits for a new fade before each packet, and no retry may delay a packet's rounds."""

    def __init__(self, rig: Rig, idle_s: float) -> None:
        self._retry, self._idle_s = rig.source.retry, idle_s
        self._faults, self._settled_at = 0, 0.0

    def hold(self, power_w: float, fade: float | None, *, first: bool) -> HeldFade:
        if first:
            self._faults, self._settled_at = self._retry.faults, time.perf_counter() + self._idle_s
        return HeldFade(power_w, 1.0, 0)

    def settled_at(self) -> float:
        return self._settled_at

    def end_packet(self, power_w: float, next_fade: float | None, *, confirm: bool) -> float:
        return power_w

    def require_valid(self) -> None:
        if self._retry.faults != self._faults:
            self._faults = self._retry.faults + 1  # This one is counted too.
            raise InvalidReading("path", "a retry outlasted the fade, so the packet was sent again")

    def recover(self) -> None:
        pass


@dataclass(frozen=True)
class LaserFader(Fader):
    """The laser itself, which launches P·z on a still path. `settle_s` is its least wait.

    A launch is clipped at the plan's highest power. That lies `MARGIN_DB` above the level at which
    a round is received by itself, so the clipping changes no ACK.
    """

    settle_s: float

    def place(self, needs: PointNeeds, calibration: Calibration) -> Placement:
        plan, laser = needs.plan, calibration.laser
        levels = zip(plan.powers_w, plan.lookup.deciding_fades, strict=True)
        upper_w = max(needs.deciding_w, *(power_w * z for power_w, z in levels if z < math.inf))
        top_w, floor_w = plan.policy.highest_w * needs.power_scale, laser.least_power_w
        by_noise = needs.snr_measured or needs.noise.within_db[0] > -math.inf
        if not by_noise:
            floor_w = max(floor_w, calibration.detector.min_signal / calibration.gain)
        # The headrooms that put the thresholds at the top of the range, and at its bottom.
        at_top_db = 10 * math.log10(upper_w * needs.power_scale / top_w)
        at_floor_db = 10 * math.log10(needs.deciding_w * needs.power_scale / floor_w)
        spare_db = min(at_floor_db, needs.noise.most_headroom_db + MARGIN_DB) - at_top_db
        headroom_db = at_top_db + min(max(spare_db / 2, 2 * LEAST_MARGIN_DB), MARGIN_DB)
        headroom_db = HEADROOM_DB if needs.snr_measured else headroom_db
        headroom_db = min(max(headroom_db, needs.noise.within_db[0]), needs.noise.within_db[1])

        over_db, under_db = headroom_db - at_top_db, at_floor_db - headroom_db
        low, high = (_milliwatts(each) for each in (floor_w, top_w))
        lowest = _milliwatts(floor_w * 10 ** (under_db / 10))
        highest = _milliwatts(top_w * 10 ** (-over_db / 10))
        where = (
            f"ACKs turn at launch powers of {lowest} to {highest}, and the laser and the detector "
            f"span {low} to {high}"
        )
        if by_noise:
            change = "more" if under_db < over_db else "less"
            remedy = (
                f"The bench's own noise fixes those powers. Put {change} loss in the path and "
                'calibrate again, or give snr_db as a number, with no code.noise = "bench".'
            )
        else:
            remedy = _power_that_fits(needs, at_floor_db - at_top_db, laser.max_power_w)
        if (margin_db := min(over_db, under_db)) < LEAST_MARGIN_DB:
            raise Refused(f"{where}, so they would be wrong. {remedy}")
        warnings = needs.noise.check(headroom_db)
        if margin_db < MARGIN_DB - 1e-6:
            warnings.append(f"{where}, a margin of only {margin_db:.1f} dB. {remedy}")
        return Placement(headroom_db, 0.0, warnings)

    def change_s(
        self, calibration: Calibration, steps_db: Sequence[float], exchange_s: float
    ) -> float:
        return exchange_s + max(calibration.laser.settle_s, self.settle_s)

    def error_w(self, calibration: Calibration) -> float:
        return calibration.laser.error_w

    def holder(
        self, rig: Rig, calibration: Calibration, plan: "Plan", headroom_db: float, range_db: float
    ) -> FadeHolder:
        return _LaserHolder(rig, plan.policy.highest_w, headroom_db)


def _milliwatts(power_w: float) -> str:
    return f"{power_w * 1e3:.3g} mW"


def _power_that_fits(needs: PointNeeds, spare_db: float, most_w: float) -> str:
    """A sentence on the `power_scale` that leaves both margins, or as much of them as it can."""
    highest_w = needs.plan.policy.highest_w
    full = needs.power_scale * 10 ** ((2 * MARGIN_DB - spare_db) / 10)
    scale = float(f"{min(1.01 * max(full, needs.power_scale), 0.99 * most_w / highest_w):.3g}")
    gained_db = 10 * math.log10(scale / needs.power_scale)
    if gained_db < 0.1 or spare_db + gained_db < 4 * LEAST_MARGIN_DB:
        return "It needs a stronger laser, a quieter detector or an attenuator."
    return f"power_scale = {scale:g} would fit, and launch up to {_milliwatts(scale * highest_w)}."


class _LaserHolder(FadeHolder):
    """The link sets and confirms the power, so only a modulator is left to confirm."""

    reference_fade = math.inf  # At the highest power, the laser's curve is surest.

    def __init__(self, rig: Rig, highest_w: float, headroom_db: float) -> None:
        self._rig, self._highest_w = rig, highest_w
        self._path_fade = 10 ** (headroom_db / 10)  # what the still path passes, in units of z
        self._power_w, self._confirm = 0.0, False

    def hold(self, power_w: float, fade: float | None, *, first: bool) -> HeldFade:
        assert fade is not None
        faded_w = power_w * fade / self._path_fade
        self._power_w = min(faded_w, self._highest_w)
        return HeldFade(self._power_w, self._path_fade, int(faded_w > self._highest_w))

    def settled_at(self) -> float:
        return 0.0

    def end_packet(self, power_w: float, next_fade: float | None, *, confirm: bool) -> float:
        self._confirm = confirm
        if next_fade is not None:
            self.hold(power_w, next_fade, first=True)
        return self._power_w

    def require_valid(self) -> None:
        try:
            if self._confirm:
                self._rig.confirm()
        except InstrumentError as error:
            raise InvalidReading(error.instrument, error.problem) from error

    def recover(self) -> None:
        self._rig.recover_path()
