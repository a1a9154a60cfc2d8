"""What the built-in generators share, and what any generator needs to serve in another role."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, ClassVar, Self, cast

from ...errors import InputError, Refused
from ..base import Driver
from ..laser_base import SwitchedDriver
from ..options import LinkKind, Option, choice, read_options, real, whole
from ..roles import Connection, Generator, Identity, Instrument, Role
from ..scpi import ScpiDriver
from ..transport.retry import NeedsDark
from ..transport.stream import Transport
from ..workarounds import Commands, check_keys

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

MARGIN_V = 0.002  # between a signal and the bench file's limits, which must not touch
MOST_V = 10.0  # into an open circuit
LEAST_POINTS = 8
_LEAST_SPAN_V = 0.05
_FULL_SCALE = 32767


def below_limit(limit_v: float) -> float:
    """The highest whole millivolt that is clear of a limit."""
    return math.floor((limit_v - MARGIN_V) * 1000 + 1e-6) / 1000


def require_within(name: str, span_v: tuple[float, float], low_v: float, high_v: float) -> None:
    least_v, most_v = span_v
    if not least_v - 1e-9 <= low_v <= high_v <= most_v + 1e-9:
        asked = f"{low_v:.5g}" if low_v == high_v else f"{low_v:.5g} to {high_v:.5g}"
        raise Refused(
            f"The {name} may give {least_v:g} to {most_v:g} V, not {asked} V. "
            "If its limits in the bench file have changed, calibrate again."
        )


def needs_dark(name: str) -> NeedsDark:
    return NeedsDark(name, "has to be set up again, so the laser goes off meanwhile")


def refuse_lasers_output(laser: Connection, identity: Identity, other: Instrument) -> None:
    """Call before `other` is set up. It may be the laser's generator under another address, and
    would then drive the laser outside the guard. `identity` is the laser's."""
    found, table = other.identity, other.connection
    if "amperes_per_volt" not in laser.options or table.role == "detector":
        return
    same_unit = (found.maker, found.serial) == (identity.maker, identity.serial)
    same_channel = table.options.get("channel", 1) == laser.options.get("channel", 1)
    if same_unit and same_channel and found.serial not in ("", "0"):
        raise Refused(
            f"The output of the {table.name} is the laser's too, since both addresses reach the "
            f"{found}. Give each its own instrument or channel."
        )


@dataclass(frozen=True)
class Waveform:
    """Signed 16-bit codes, whose full scale is `swing_v` peak to peak about `offset_v`."""

    codes: bytes
    offset_v: float
    swing_v: float

    @property
    def points(self) -> int:
        return len(self.codes) // 2


class GeneratorDriver(SwitchedDriver, ScpiDriver):
    """One output, held within a span of voltage.

    Its numbers are the volts across the load that it has been told of. Told 50 Ω, it gives an open
    circuit twice as much, so the load is made sure of in front of every voltage.
    """

    role = "generator"
    known_options: ClassVar[Mapping[str, Option]] = {
        "channel": whole(1, 1, 2),
        "min_voltage": real(0.0, -MOST_V, MOST_V),
        "max_voltage": real(1.0, -MOST_V, MOST_V),
        "load": choice("high", "high", "50 ohm"),
    }
    can_drop_voltage: ClassVar[tuple[str, ...]] = ()
    """The optional commands that, left as they were, could take a steady voltage away."""

    @classmethod
    def check(cls, connection: Connection) -> None:
        super().check(connection)
        role, options = connection.role, read_options(connection, cls.known_options)
        low_v, high_v = options["min_voltage"], options["max_voltage"]
        if high_v - low_v < _LEAST_SPAN_V:
            raise InputError(
                f"{role}.max_voltage ({high_v:g} V) must be at least {_LEAST_SPAN_V:g} V above "
                f"{role}.min_voltage ({low_v:g} V)."
            )
        if options["load"] != "high" and max(-low_v, high_v) > MOST_V / 2:
            raise InputError("The generator gives at most 5 V either way into 50 ohm.")

    def configure(self) -> None:
        options = self.options
        self.span_v = (-below_limit(-options["min_voltage"]), below_limit(options["max_voltage"]))
        self.terminated = options["load"] != "high"
        """Whether the load is 50 Ω. Otherwise no load can see more than the voltage set."""
        self.holding_v: float | None = None
        self.must_stay_on: Callable[[], bool] = lambda: False
        """Whether a lit laser depends on the output, which then may neither go off nor come on."""
        self._ready = False
        self._on: bool | None = False  # None while a command to switch on is in doubt
        self._waveforms: list[Waveform] = []
        self._stored = 0  # how many of them the instrument holds
        self._rate_hz = 0.0
        self._playing: int | None = None  # the waveform's index, once it is confirmed

    def _require_within(self, low_v: float, high_v: float) -> None:
        require_within(self.connection.name, self.span_v, low_v, high_v)

    def _require_dark(self) -> None:
        if self.must_stay_on():
            raise needs_dark(self.connection.name)

    def switch_off(self) -> None:
        self._require_dark()
        self._switch_off()

    def load(self, waveforms_v: "Sequence[NDArray[np.float64]]", rate_hz: float) -> None:
        waveforms = [self._encode(each) for each in waveforms_v]
        # A retry carries on from where a fault stopped it, and a longer list from the last one.
        if waveforms[: len(self._waveforms)] != self._waveforms:
            self._stored = 0
        self._waveforms, self._rate_hz, self._playing = waveforms, rate_hz, None
        self._store()

    def _encode(self, volts: "NDArray[np.float64]") -> Waveform:
        low_v, high_v = float(volts.min()), float(volts.max())
        self._require_within(low_v, high_v)
        offset_v, swing_v = self._levels(low_v, high_v)
        codes = ((volts - offset_v) * (2 * _FULL_SCALE / swing_v)).round()
        payload = codes.clip(-_FULL_SCALE, _FULL_SCALE).astype("<i2").tobytes()
        return Waveform(payload, round(offset_v, 4), round(swing_v, 4))

    @abstractmethod
    def _levels(self, low_v: float, high_v: float) -> tuple[float, float]:
        """The offset and the swing with which to play a waveform that has these extremes."""

    @abstractmethod
    def _store(self) -> None:
        """Upload each waveform that the instrument does not hold yet."""

    @abstractmethod
    def output_v(self) -> float | None:
        """The steady voltage that it gives now; None if it is off, and NaN for any other signal."""


class Drive(ABC):
    """A generator's driver in the role of what its voltage controls.

    A subclass stands for one role, and `on` makes of it the driver for one make of generator.
    """

    role: ClassVar[Role]
    description: ClassVar[str]
    known_options: ClassVar[Mapping[str, Option]]
    links: ClassVar[tuple[LinkKind, ...]]
    generator_class: ClassVar[type[Driver]]

    @classmethod
    @cache
    def on(cls, generator: type[Driver]) -> type[Self]:
        # A built-in generator is told of no load here, so that none can see more than the limit.
        built_in = issubclass(generator, GeneratorDriver)
        hidden = {"min_voltage", "max_voltage", *(["load"] if built_in else [])}
        options = {key: each for key, each in generator.known_options.items() if key not in hidden}
        members = {
            "description": f"{cls.description}: {generator.description}",
            "known_options": options | dict(cls.known_options),
            "links": generator.links,
            "generator_class": generator,
        }
        return type(cls.__name__, (cls,), members)

    @classmethod
    @abstractmethod
    def most_v(cls, connection: Connection) -> float:
        """The voltage that the generator must stay below."""

    @classmethod
    def generator_connection(cls, connection: Connection) -> Connection:
        """The same place and role, with the generator's own options."""
        known = cls.generator_class.known_options
        own = cls.known_options.keys() - known.keys()
        options = {key: value for key, value in connection.options.items() if key not in own}
        # The lower limit leaves room for 0 V, where the generator can go below it.
        if "min_voltage" in known:
            options["min_voltage"] = -MARGIN_V if known["min_voltage"].accepts(-MARGIN_V) else 0.0
        if "max_voltage" in known:
            options["max_voltage"] = cls.most_v(connection)
        return replace(connection, options=options)

    @classmethod
    def check(cls, connection: Connection) -> None:
        """Raise `InputError` unless the address and options suit. No I/O."""
        read_options(connection, cls.known_options)
        check_keys(connection, cls.commands_for(connection))
        cls.generator_class.check(cls.generator_connection(connection))

    @classmethod
    @abstractmethod
    def protective_headers(cls) -> Collection[str]:
        """Of the generator's commands, those that no key may reach in this role."""

    @classmethod
    def commands_for(cls, connection: Connection) -> Commands:
        commands = cls.generator_class.commands_for(cls.generator_connection(connection))
        protective = cls.protective_headers()
        return {
            header: replace(entry, need="protective") if header in protective else entry
            for header, entry in commands.items()
        }

    @classmethod
    def unopened(cls, connection: Connection) -> Driver:
        return cls.generator_class.unopened(cls.generator_connection(connection))

    def __init__(self, connection: Connection, driver: Driver | None = None) -> None:
        self.connection = connection
        self.options = read_options(connection, self.known_options)
        self.driver = driver or self.generator_class(self.generator_connection(connection))
        self.generator = cast(Generator, self.driver)
        self.configure()

    @abstractmethod
    def configure(self) -> None:
        """Called once the generator is open."""

    @property
    def span_v(self) -> tuple[float, float]:
        low_v, high_v = self.generator.span_v
        return max(0.0, low_v), min(high_v, self.most_v(self.connection))

    @property
    def identity(self) -> Identity:
        return self.driver.identity

    @property
    def link(self) -> Transport:
        return self.driver.link

    @property
    def heartbeat(self) -> Callable[[], None]:
        return self.driver.heartbeat

    @heartbeat.setter
    def heartbeat(self, heartbeat: Callable[[], None]) -> None:
        self.driver.heartbeat = heartbeat

    @property
    def shares_link(self) -> bool:
        return self.driver.shares_link

    def recover(self) -> None:
        self.driver.recover()

    def close(self) -> None:
        self.driver.close()
