"""The channels by name: for settings, for the run file, and in words."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Any, Literal

import numpy as np

from ...errors import InputError
from ..checks import Floats
from .gamma_gamma import Channel
from .model import Fading, Model
from .recording import PowerTail, Recording, TailedRecording
from .tabulated import Tabulated
from .turbulence import ExponentiatedWeibull, FisherSnedecor, Lognormal

ModelName = Literal[
    "gamma-gamma",
    "lognormal",
    "exponentiated-weibull",
    "fisher-snedecor",
    "recording",
    "recording-tail",
]

MODELS: dict[str, Any] = {
    "gamma-gamma": Channel,
    "lognormal": Lognormal,
    "exponentiated-weibull": ExponentiatedWeibull,
    "fisher-snedecor": FisherSnedecor,
}
_TITLES = {
    "gamma-gamma": "Gamma-Gamma",
    "lognormal": "Lognormal",
    "exponentiated-weibull": "Exponentiated Weibull",
    "fisher-snedecor": "Fisher-Snedecor F",
}
_SYMBOLS = {"alpha": "α", "beta": "β", "sigma": "σ", "xi": "ξ"}


def name_of(channel: Fading) -> str:
    """The channel's value of `model`."""
    kinds = MODELS | {"recording-tail": TailedRecording, "recording": Recording, "own": Tabulated}
    for name, kind in kinds.items():
        if isinstance(channel, kind):
            return name
    raise InputError(f"{channel!r} is none of the models {', '.join(kinds)}.")


def parameters_of(model: Model) -> dict[str, float]:
    """A model's parameters, under their keys."""
    return dict(vars(model))


def describe(channel: Fading, unbounded: Collection[str] = ()) -> str:
    """One line for a report, such as "Lognormal, σ = 0.3, no pointing error".

    The shapes in `unbounded` are shown as infinite.
    """
    if not isinstance(channel, Model):
        return repr(channel).strip("<>")
    return ", ".join(facts_of(channel, unbounded).values())


def facts_of(model: Model, unbounded: Collection[str] = ()) -> dict[str, str]:
    """The parts of a model's description, under their keys."""
    facts = {"model": _TITLES[name_of(model)]}
    for key, value in parameters_of(model).items():
        text = "∞" if key in unbounded or math.isinf(value) else f"{value:.5g}"
        facts[key] = f"{_SYMBOLS.get(key, key)} = {text}"
    return facts | ({"xi": "no pointing error"} if math.isinf(model.xi) else {})


def to_plain(channel: Fading) -> tuple[dict[str, Any], Floats | None]:
    """Strict JSON values, with None for infinity, and a recording's fades."""
    values: dict[str, Any] = {"model": name_of(channel)}
    if isinstance(channel, Model):
        given = parameters_of(channel).items()
        return values | {key: value if math.isfinite(value) else None for key, value in given}, None
    if isinstance(channel, Tabulated):
        knots = {key: getattr(channel, key).tolist() for key in ("log_fades", "log_odds")}
        return values | {"name": channel.name} | knots, None
    assert isinstance(channel, Recording)
    values |= {"effective_samples": channel.effective_samples, "interval_s": channel.interval_s}
    if isinstance(channel, TailedRecording):
        values["tail"] = dataclasses.asdict(channel.tail)
    return values, channel.samples if channel.in_order is None else channel.in_order


def from_plain(values: Mapping[str, Any], fades: Floats | None = None) -> Fading:
    """The very channel that `to_plain` was given."""
    rest = dict(values)
    name = rest.pop("model", None)
    if name in MODELS:
        model: Model = MODELS[name](**{k: math.inf if v is None else v for k, v in rest.items()})
        return model
    if name == "own":
        return Tabulated(rest["name"], np.array(rest["log_fades"]), np.array(rest["log_odds"]))
    if name not in ("recording", "recording-tail"):
        raise InputError(f"The channel's model, {name!r}, is not one that this version knows.")
    z, effective = np.asarray(fades), rest["effective_samples"]
    if interval_s := rest.get("interval_s"):
        recording = Recording.in_time(z, interval_s, effective)
    else:
        recording = Recording.from_fades(z, effective)
    return TailedRecording(recording, PowerTail(**rest["tail"])) if "tail" in rest else recording
