"""The kinds of sensor: how much light each can take, and what its readings can show."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from ...calibration import Calibration
from ...drivers.registry import detector_unit
from ...drivers.roles import Connection
from ...drivers.safety.monitor import CutOff
from ...errors import Refused


class Sensor(ABC):
    @abstractmethod
    def limits_w(self, loss_db: float) -> dict[str, float]:
        """The launch power at which each of its limits is reached after this loss, by the key."""

    @abstractmethod
    def cut_off(self, upstream_w: Mapping[str, float], calibration: Calibration | None) -> CutOff:
        """The least limit that a reading can show to be passed: its own, or one of `upstream_w`."""

    @abstractmethod
    def require_fit(self, calibration: Calibration) -> None:
        """Refuse a calibration that was made with the sensor described otherwise."""


@dataclass(frozen=True)
class DetectorSensor(Sensor):
    """A power meter, or a photodiode of `volts_per_watt` on an oscilloscope."""

    connection: Connection
    max_input_w: float
    volts_per_watt: float | None

    def limits_w(self, loss_db: float) -> dict[str, float]:
        return {"detector.max_input": self.max_input_w * 10 ** (loss_db / 10)}

    def cut_off(self, upstream_w: Mapping[str, float], calibration: Calibration | None) -> CutOff:
        """There is none for volts that have no scale."""
        known = calibration.detector if calibration else None
        limits_w = {**upstream_w, "detector.max_input": self.max_input_w}
        key, most_w = min(limits_w.items(), key=lambda item: item[1])
        per_watt: float | None = 1.0
        if detector_unit(self.connection) == "V":
            per_watt = known.volts_per_watt if known else self.volts_per_watt
        if per_watt is None:
            return CutOff()
        return CutOff(most_w, f"`{key}`", abs(per_watt), known.dark if known else 0.0)

    def require_fit(self, calibration: Calibration) -> None:
        calibrated = calibration.detector.volts_per_watt
        require_as_calibrated("detector.responsivity", self.volts_per_watt, calibrated)
        inverted = self.connection.options.get("inverted", False)
        if inverted != ((calibrated or 1) < 0):
            raise Refused(
                f"The detector is {'' if inverted else 'not '}inverting in the bench file, unlike "
                "in the calibration. Correct detector.responsivity, or calibrate again:"
            )


class NoSensor(Sensor):
    """A transmitter's light may go to the modem under test alone."""

    def limits_w(self, loss_db: float) -> dict[str, float]:
        return {}

    def cut_off(self, upstream_w: Mapping[str, float], calibration: Calibration | None) -> CutOff:
        return CutOff()

    def require_fit(self, calibration: Calibration) -> None:
        pass


def require_as_calibrated(key: str, now: float | None, then: float | None) -> None:
    """For a key from which launch power was calculated, so that a correction changes that too."""
    if now is not None and then is not None and abs(now - then) > 0.005 * max(abs(then), 1):
        raise Refused(
            f"{key} is {now:g} in the bench file, but {then:.4g} in the calibration. "
            "Correct or remove the key, or calibrate again:"
        )
