"""A whole simulated bench, served by threads of this process."""

import pkgutil
import random
from contextlib import ExitStack
from typing import Any, Self

from ...errors import InputError
from ..roles import Connection, Role
from .config import TWINS, Label, SimConfig
from .optics.fading import PathFading
from .optics.path import TRANSMITTER_W, Path
from .twins.keysight_33500b import TwoChannelTwin
from .twins.lasers import LaserTwin
from .twins.modem import SimModem
from .twins.pm100 import LaserMeterTwin
from .wire.protocols import TcpServer, serve
from .wire.twin import Twin


class SimBench:
    """A simulated bench, which serves inside a `with` block.

    A controller may use `label` and `set_fading`. `path` and the simulated instruments are the
    truth, for tests.

    Parameters
    ----------
    config
        What it is made of.
    recording
        With False it keeps no messages, so memory stays flat.
    """

    label: Label

    def __init__(self, config: SimConfig | None = None, *, recording: bool = True) -> None:
        self.config = config or SimConfig()
        self.path = Path(self.config)
        self._twins: dict[Role, Twin] = {}
        self._servers = ExitStack()
        self._two_channels = (
            TwoChannelTwin(self.config, self.path) if config and config.two_channels else None
        )
        self.laser: LaserTwin = self._make("laser", recording)
        self.attenuator: Twin | None = self._make("attenuator", recording)
        self.detector: Twin = self._make("detector", recording)
        self.generator: Twin | None = self._make("generator", recording)
        self.range_attenuator: Twin | None = self._make("range_attenuator", recording)
        self.modem: SimModem | None = None
        self._fading = PathFading(self.config) if self.attenuator is None else None
        if self.config.left_over:
            for role, twin in self._twins.items():
                twin.apply_previous_settings(random.Random(f"left over {self.config.seed} {role}"))

    def _make(self, role: Role, recording: bool) -> Any:
        if (name := getattr(self.config, role)) is None:
            return None
        kind = pkgutil.resolve_name(f"fsoharq.drivers.sim.twins.{TWINS[role][name]}")
        if self._two_channels and role in ("generator", "attenuator"):
            twin = self._two_channels if role == "generator" else self._two_channels.second
        else:
            twin = kind(self.config, self.path)
        self._twins[role] = twin
        twin.recording = recording
        return twin

    def __enter__(self) -> Self:
        connections = {}
        with ExitStack() as servers:
            addresses: dict[Twin, str] = {}
            for role, twin in self._twins.items():
                both = self._two_channels
                instrument = both if both and twin is both.second else twin
                if instrument not in addresses:
                    server = serve(instrument)
                    servers.callback(server.close)
                    addresses[instrument] = server.address
                driver = getattr(twin, "label_driver", getattr(self.config, role))
                options = getattr(twin, "label_options", {})
                connections[role] = Connection(
                    role, driver, addresses[instrument], self.config.timeout_s, options
                )
            meter = LaserMeterTwin(self.config, self.path)
            meter.recording = False
            servers.callback((at_laser := TcpServer(meter)).close)
            if self.config.modem_to is not None:
                self.modem = SimModem(self.config, self.path)
                servers.callback(self.modem.close)
            self._servers = servers.pop_all()
        truth = self.path.truth
        polarity = -1 if self.config.inverting else 1
        has_meter = self.config.detector == "thorlabs-pm100"
        laser = connections.get("laser")
        self.label = Label(
            connections=connections,
            wavelength_m=1550e-9,
            max_power_w=0.4 if laser else TRANSMITTER_W,
            max_current_a=laser.options.get("external_limit", 0.95) if laser else 0.0,
            attenuator_max_input_w=2.0,
            detector_max_input_w=truth.saturation_w,
            path_loss_db=truth.insertion_loss_db,
            volts_per_watt=None if has_meter else truth.volts_per_watt * polarity,
            meter_port=int(at_laser.address.split("::")[2]),
            dark_w=None if laser else truth.dark_w,
            modem_port=self.modem.port if self.modem else 0,
        )
        return self

    def __exit__(self, *_: object) -> None:
        self._servers.close()

    def set_fading(self, on: bool) -> None:
        """Start or stop the path's own fading.

        Parameters
        ----------
        on
            While it is stopped, z = 1.
        """
        check_fading(self.config, on)
        self.path.fade = self._fading if on else None


def check_fading(config: SimConfig, on: bool) -> None:
    if on and config.attenuator is not None:
        raise InputError("Only a simulated bench with no attenuator fades by itself.")
