"""An experiment's [link] table: the physical link in place of α, β, ξ and the SNR."""

import dataclasses
import math
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from ...core.channel.link import Link, derive
from .toml import BadKey, Table, choice, number, quantity

_Length = Annotated[float | None, PlainValidator(quantity("m", 1e-6, 1e9))]

# For each of these keys: the quantities that it derives, the keys that it needs, and optional ones.
_PARTS = {
    "cn2": (("alpha", "beta", "rytov_variance"), ("distance", "wavelength", "aperture"), ("wave",)),
    "jitter": (("xi",), ("aperture", "beam_radius"), ()),
    "noise": (
        ("snr_db", "collected", "transmittance"),
        ("aperture", "beam_radius", "responsivity"),
        ("attenuation", "visibility", "distance", "wavelength"),
    ),
}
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


class LinkTable(Table):
    distance_m: _Length = Field(default=None, alias="distance", description="Length of the path.")
    wavelength_m: Annotated[float | None, PlainValidator(quantity("m", 2e-7, 2e-5))] = Field(
        default=None, alias="wavelength", description="Of the link that is modelled."
    )
    cn2: Annotated[float | None, PlainValidator(number(1e-20, 1e-10))] = Field(
        default=None,
        description="Refractive-index structure constant Cn², in m^(−2/3). Sets α and β.",
    )
    wave: Annotated[Literal["plane", "spherical"], PlainValidator(choice("plane", "spherical"))] = (
        Field(default="plane", description="The wave's shape.")
    )
    aperture_m: _Length = Field(
        default=None, alias="aperture", description="The receiver's diameter."
    )
    beam_radius_m: _Length = Field(
        default=None, alias="beam_radius", description="The beam's 1/e² radius at the receiver."
    )
    jitter_m: Annotated[float | None, PlainValidator(quantity("m", 0, 1e6))] = Field(
        default=None,
        alias="jitter",
        description="Standard deviation of the beam's offset on each axis. Sets ξ.",
    )
    attenuation_db_per_km: Annotated[float | None, PlainValidator(quantity("dB/km", 0, 1000))] = (
        Field(default=None, alias="attenuation", description="Atmospheric attenuation.")
    )
    visibility_m: _Length = Field(
        default=None, alias="visibility", description="In place of attenuation."
    )
    responsivity_a_per_w: Annotated[float | None, PlainValidator(quantity("A/W", 1e-6, 1e9))] = (
        Field(default=None, alias="responsivity", description="Of the link's photodiode.")
    )
    noise_a: Annotated[float | None, PlainValidator(quantity("A", 1e-24, 1))] = Field(
        default=None,
        alias="noise",
        description="Standard deviation of the noise current. Sets the SNR.",
    )

    def check(self) -> None:
        given = self.given()
        if {"attenuation", "visibility"} <= given:
            raise BadKey("visibility", "it sets the attenuation; give one or the other")
        asked = [key for key in _PARTS if key in given]
        used = {*asked, *(key for part in asked for key in (*_PARTS[part][1], *_PARTS[part][2]))}
        if unused := given - used:
            key = min(unused)
            parts = [part for part, (_, needs, uses) in _PARTS.items() if key in needs + uses]
            raise BadKey(key, f"has no effect without {' or '.join(parts)}")
        needs = {key: _PARTS[key][1] for key in asked} | _ALSO_NEEDS
        for key in sorted(given & needs.keys()):
            if missing := set(needs[key]) - given:
                raise BadKey(min(missing), f"missing; {key} needs it")
        self.derived()

    def derives(self) -> dict[str, str]:
        """Each quantity that the link sets, with the key that it is derived from."""
        return {name: key for key in _PARTS if key in self.given() for name in _PARTS[key][0]}

    def derived(self) -> dict[str, float]:
        values: dict[str, Any] = {name: getattr(self, name) for name in self.model_fields_set}
        if (loss := values.pop("attenuation_db_per_km", None)) is not None:
            values["attenuation_per_m"] = loss * math.log(10) / 10 / 1e3
        found = derive(dataclasses.replace(_UNUSED, **values))
        return {name: getattr(found, name) for name in self.derives()}
