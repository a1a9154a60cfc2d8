"""A voltage-driven attenuator, such as Thorlabs' V1550A, on any generator."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, ClassVar

from ...errors import InstrumentError, Refused
from ..generators.base import MOST_V, Drive, GeneratorDriver, needs_dark, require_within
from ..options import Option, real
from ..roles import Connection, WaveformLimits

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

_SAME_V = 0.005


class VoltageDriven(Drive):
    """It has no scale in dB: it is set in volts, by `hold`, and calibration finds its loss.

    It can also play stored fades. The output is off while they load, which lets all light through.
    """

    role = "attenuator"
    description = "A voltage-driven attenuator"
    known_options: ClassVar[Mapping[str, Option]] = {
        "max_voltage": real(None, 0.5, MOST_V, required=True)
    }
    by_voltage = True

    @classmethod
    def most_v(cls, connection: Connection) -> float:
        return float(connection.options["max_voltage"])

    @classmethod
    def protective_headers(cls) -> Collection[str]:
        return getattr(cls.generator_class, "can_drop_voltage", ())

    def configure(self) -> None:
        self.must_stay_on: Callable[[], bool] = lambda: False
        """Whether the output holds the attenuator shut against a lit laser."""
        # What follows is for a plug-in, which knows nothing of the laser.
        self._failed = self._output_on = False
        self._playing: int | None = None
        self._loaded: tuple[Sequence[NDArray[np.float64]], float] | None = None
        if isinstance(self.driver, GeneratorDriver):
            self.driver.must_stay_on = lambda: self.must_stay_on()

    @property
    def holding_v(self) -> float | None:
        return self.generator.holding_v

    @property
    def mark_periods(self) -> Callable[[], None] | None:
        """The generator's method of this name, which a plug-in may lack."""
        return getattr(self.generator, "mark_periods", None)

    def prepare(self, wavelength_m: float) -> tuple[float, float]:
        """Go to the most attenuation, and return the least and the greatest voltage."""
        self._require_dark()
        self._failed = self._output_on = False
        self.generator.prepare()
        self.hold(self.span_v[1])
        return self.span_v

    def darken(self) -> None:
        """Go to the most attenuation from any state. Setting a generator up opens the attenuator
        for a moment, so one that is found at its darkest is left alone."""
        if self._output_on:
            self.hold(self.span_v[1])
            return
        found_v = getattr(self.driver, "output_v", lambda: None)()
        if found_v is None or not abs(found_v - self.span_v[1]) < _SAME_V:
            self.prepare(math.nan)

    def hold(self, volts: float) -> None:
        require_within(self.connection.name, self.span_v, volts, volts)
        with self._changing(None):
            self.generator.hold(volts)

    def play(self, index: int) -> None:
        is_playing = self._output_on and not self._failed and self._playing == index
        if not is_playing:
            with self._changing(index):
                self.generator.play(index)

    def confirm(self) -> None:
        with self._noting_failure():
            self.generator.confirm()

    def waveform_limits(self) -> WaveformLimits:
        self._begin_loading()
        return self.generator.waveform_limits()

    def load(self, waveforms_v: "Sequence[NDArray[np.float64]]", rate_hz: float) -> None:
        for each in waveforms_v:
            require_within(self.connection.name, self.span_v, each.min(), each.max())
        self._begin_loading()
        self.generator.load(waveforms_v, rate_hz)
        self._loaded = waveforms_v, rate_hz

    def _begin_loading(self) -> None:
        """Loading leaves the output off, so the laser could not come on again afterwards."""
        if self.must_stay_on():
            raise Refused(f"The {self.connection.name} cannot be loaded while the laser is on.")
        self._output_on, self._loaded = False, None

    def _require_dark(self) -> None:
        if self.must_stay_on():
            raise needs_dark(self.connection.name)

    @contextmanager
    def _changing(self, index: int | None) -> Iterator[None]:
        """A built-in driver tells a transient fault from a reset. A plug-in is set up again after
        any fault, in the dark, since it might switch its output off to recover."""
        with self._noting_failure():
            if not isinstance(self.driver, GeneratorDriver):
                if self._failed or not self._output_on:
                    self._require_dark()
                if self._failed:
                    self.generator.prepare()
                    if self._loaded:
                        self.generator.load(*self._loaded)
            yield
        self._failed, self._output_on, self._playing = False, True, index

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except InstrumentError:
            self._failed = True
            raise
