"""An experiment's [link] table: the physical link in place of α, β, ξ and the SNR."""

import dataclasses
import math
import re
from typing import Annotated, Any, Literal

from pydantic import Field

from ...core.channel.link import (
    LIGHT_M_PER_S,
    SLANT_RANGES,
    Downlink,
    Link,
    SlantPath,
    derive,
    downlink,
)
from ...core.outage.parameters import SNR_RANGE_DB
from .toml import BadKey, Check, Table, choice, number, quantity

_Length = Annotated[float | None, quantity("m", 1e-6, 1e9)]

# For each of these keys: the quantities that it derives, the keys that it needs, and optional ones.
_Parts = dict[str, tuple[tuple[str, ...], ...]]
_HORIZONTAL: _Parts = {
    "cn2": (("alpha", "beta", "rytov_variance"), ("distance", "wavelength", "aperture"), ("wave",)),
    "jitter": (("xi",), ("aperture", "beam_radius"), ()),
    "noise": (
        ("snr_db", "collected", "transmittance"),
        ("aperture", "beam_radius", "responsivity"),
        ("attenuation", "visibility", "distance", "wavelength"),
    ),
}
_SLANT: _Parts = {
    "altitude": (
        ("alpha", "beta", "rytov_variance"),
        ("elevation",),
        ("wavelength", "aperture", "cn2", "wind", "station_height", "zenith_extinction"),
    ),
    "jitter": _HORIZONTAL["jitter"],
    "noise": (*_HORIZONTAL["noise"][:2], ()),
}
_LONGEST_HORIZONTAL_M = 300e3  # about the longest line of sight between two mountains
_HIGHEST_LOW_ORBIT_M = 2000e3
_ALSO_NEEDS = {"attenuation": ("distance",), "visibility": ("distance", "wavelength")}
# Placeholders for the keys of a part that was not given. Nothing reported depends on them.
_UNUSED = Link(
    distance_m=1e3,
    wavelength_m=1e-6,
    cn2=1e-14,
    aperture_m=0.1,
    beam_radius_m=1.0,
    jitter_m=0.0,
    responsivity_a_per_w=1.0,
    noise_a=1e-7,
)


def _degrees(value: object) -> float:
    """A plain number, or one with its unit."""
    if isinstance(value, str) and (typed := re.fullmatch(r"(\d+\.?\d*) ?(°|deg(rees)?)", value)):
        value = float(typed[1])
    return float(number(*SLANT_RANGES["elevation_deg"])(value))


class LinkTable(Table):
    distance_m: _Length = Field(default=None, description="Length of the path.")
    wavelength_m: Annotated[float | None, quantity("m", 2e-7, 2e-5)] = Field(
        default=None, description="Of the link that is modelled."
    )
    cn2: Annotated[float | None, number(1e-20, 1e-10)] = Field(
        default=None,
        description="Refractive-index structure constant Cn², in m^(−2/3). Sets α and β. On a "
        "slant path it is the profile's value at the ground.",
    )
    wave: Annotated[Literal["plane", "spherical"], choice("plane", "spherical")] = Field(
        default="plane", description="The wave's shape."
    )
    aperture_m: _Length = Field(default=None, description="The receiver's diameter.")
    beam_radius_m: _Length = Field(
        default=None, description="The beam's 1/e² radius at the receiver."
    )
    jitter_m: Annotated[float | None, quantity("m", 0, 1e6)] = Field(
        default=None, description="Standard deviation of the beam's offset on each axis. Sets ξ."
    )
    attenuation_db_per_km: Annotated[float | None, quantity("dB/km", 0, 1000)] = Field(
        default=None, description="Atmospheric attenuation."
    )
    visibility_m: _Length = Field(default=None, description="In place of attenuation.")
    responsivity_a_per_w: Annotated[float | None, quantity("A/W", 1e-6, 1e9)] = Field(
        default=None, description="Of the link's photodiode."
    )
    noise_a: Annotated[float | None, quantity("A", 1e-24, 1)] = Field(
        default=None, description="Standard deviation of the noise current. Sets the SNR."
    )
    altitude_m: Annotated[float | None, quantity("m", *SLANT_RANGES["altitude_m"])] = Field(
        default=None,
        description="A satellite's, in place of distance. The SNR is then that at the zenith.",
    )
    elevation_deg: Annotated[float | None, Check(_degrees)] = Field(
        default=None,
        alias="elevation",
        description="The satellite's angle above the horizon, in degrees. A list is a pass.",
    )
    wind_m_per_s: Annotated[float | None, quantity("m/s", *SLANT_RANGES["wind_m_per_s"])] = Field(
        default=None, description="The Hufnagel-Valley profile's rms wind."
    )
    station_height_m: Annotated[float | None, quantity("m", *SLANT_RANGES["station_height_m"])] = (
        Field(default=None, description="The receiver's, above the ground.")
    )
    zenith_extinction_db: Annotated[
        float | None, quantity("dB", *SLANT_RANGES["zenith_extinction_db"])
    ] = Field(default=None, description="The light that the air takes straight overhead.")

    @property
    def _parts(self) -> _Parts:
        return _HORIZONTAL if self.altitude_m is None else _SLANT

    def check(self) -> None:
        given, parts = self.given(), self._parts
        if {"attenuation", "visibility"} <= given:
            raise BadKey("visibility", "it sets the attenuation; give one or the other")
        if "altitude" in given and (horizontal := given & {"distance", "wave", *_ALSO_NEEDS}):
            why = "is for a horizontal link; with altitude, give elevation and zenith_extinction"
            raise BadKey(min(horizontal), why)
        asked = [key for key in parts if key in given]
        used = {*asked, *(key for part in asked for key in (*parts[part][1], *parts[part][2]))}
        if unused := given - used:
            key = min(unused)
            users = [part for part, (_, needs, uses) in parts.items() if key in needs + uses]
            raise BadKey(key, f"has no effect without {' or '.join(users) or 'altitude'}")
        needs = {key: parts[key][1] for key in asked} | _ALSO_NEEDS
        for key in sorted(given & needs.keys()):
            if missing := set(needs[key]) - given:
                raise BadKey(min(missing), f"missing; {key} needs it")
        self._check_snr()

    def _check_snr(self) -> None:
        derived, (least_db, most_db) = self.derived(), SNR_RANGE_DB
        if least_db <= (snr_db := derived.get("snr_db", least_db)) <= most_db:
            return
        why = f"the link leaves an SNR of {snr_db:.0f} dB, outside {least_db:g} to {most_db:g} dB"
        if self.distance_m and (warning := self.caution()):
            raise BadKey("distance", f"{why}. {warning}".rstrip("."))
        shares = (derived[name] for name in ("collected", "transmittance"))
        caught, passed = (f"{share:.2g}" for share in shares)
        raise BadKey(
            "noise", f"{why}: the aperture takes {caught} of the beam, and the air passes {passed}"
        )

    def caution(self) -> str | None:
        """For an orbit that is not low, or a horizontal path through more air than any on Earth."""
        if (self.altitude_m or 0.0) > _HIGHEST_LOW_ORBIT_M:
            return (
                "The Earth's rotation is left out, so above a low orbit a pass's duration and data "
                "are wrong, and the coherence time is rough. A geostationary satellite has no pass."
            )
        through_air = self.given() & {"cn2", *_ALSO_NEEDS}
        if not (through_air and self.distance_m and self.distance_m > _LONGEST_HORIZONTAL_M):
            return None
        return (
            f"A link with a distance is horizontal, so this one has {self.distance_m / 1e3:,.0f} "
            "km of the same air and turbulence. A path to a satellite leaves them within about "
            "20 km of height: give link.altitude and link.elevation in place of link.distance."
        )

    @property
    def downlink(self) -> Downlink | None:
        """None for a horizontal link."""
        if self.altitude_m is None:
            return None
        values = {name: getattr(self, name) for name in self.model_fields_set & SLANT_RANGES.keys()}
        return downlink(SlantPath(**values | ({"ground_cn2": self.cn2} if self.cn2 else {})))

    @property
    def round_trip_s(self) -> float:
        slant = self.downlink
        return slant.round_trip_s if slant else 2 * (self.distance_m or 0.0) / LIGHT_M_PER_S

    def derives(self) -> dict[str, str]:
        """Each quantity that the link sets, with the key that it is derived from."""
        parts = self._parts
        return {name: key for key in parts if key in self.given() for name in parts[key][0]}

    def derived(self) -> dict[str, float]:
        """Their values. On a slant path, the beam and the SNR are those at the zenith."""
        own = self.model_fields_set & {*vars(_UNUSED), "attenuation_db_per_km"}
        values: dict[str, Any] = {name: getattr(self, name) for name in own}
        if (loss := values.pop("attenuation_db_per_km", None)) is not None:
            values["attenuation_per_m"] = loss * math.log(10) / 10 / 1e3
        found = dataclasses.asdict(derive(dataclasses.replace(_UNUSED, **values)))
        if slant := self.downlink:
            extinction_db = self.zenith_extinction_db or 0.0
            found |= vars(slant) | {"transmittance": 10 ** (-extinction_db / 10)}
            found["snr_db"] -= 2 * extinction_db
        return {name: found[name] for name in self.derives()}
