"""Which model to plan with: all are held against the recording's tail, and one is named."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...core.channel.catalogue import describe, name_of, parameters_of
from ...core.channel.model import Fading, Model
from ...core.channel.quality import ENOUGH_FADES, Shares, noise_floor
from ...core.channel.recording import Recording, TailedRecording
from ...errors import typed
from ..tables.trace import Trace
from .diagnostics import Dynamics, dynamics_of
from .fitted import Fit, rounded, snr_note, table_text
from .likelihood import histogram_of
from .rivals import Rival, rivals_of, with_tail
from .tail import Tail, tail_of

_PARAMETER_COST = 3.84  # in deviance: one more parameter must be significant at 95%
_INCUMBENT = 2.0  # Gamma-Gamma, the paper's model, keeps a tie
_MOST_OPTIMISM = 2.0
_FEW_FADES = 3


@dataclass(frozen=True, eq=False)
class Candidate:
    """A channel against the recording's tail, at the recording's mean power.

    `fault` says why it must not be planned with, or is None.
    """

    channel: Fading
    tail: Tail
    description: str
    fault: str | None

    @property
    def model(self) -> str:
        return name_of(self.channel)


@dataclass(frozen=True, eq=False)
class Recommendation:
    """The channel to plan with.

    Attributes
    ----------
    model, channel
        Its name in an experiment file, and the channel itself.
    keys, table
        The keys of its `[channel]` table, and the text.
    tail
        The recording's CDF beside this channel's.
    supported_share, supported_level
        The least CDF value that enough independent fades bear out, and the power there over the
        mean. Both are None if no level has so many.
    summary
        All of this in sentences.
    candidates
        The models that were tried.
    dynamics
        The recording's behaviour in time against the Markov model's, if it has a coherence time.
    """

    model: str
    channel: Fading
    keys: dict[str, Any]
    table: str
    tail: Tail
    supported_share: float | None
    supported_level: float | None
    summary: tuple[str, ...]
    candidates: tuple[Candidate, ...]
    dynamics: Dynamics | None = None


@typed
def recommend(
    trace: Trace, fit: Fit, path: Path | str, options: Mapping[str, Any] | None = None
) -> Recommendation:
    """Choose the likeliest model that follows the tail, or else the recording itself.

    Parameters
    ----------
    trace
        The recording.
    fit
        `fit_trace(trace)`.
    path, options
        What `read_trace` was given. A table that names the recording repeats them.

    Returns
    -------
    Recommendation
        With the `[channel]` table to use.
    """
    values = trace.values / fit.mean
    floor = noise_floor(np.sort(values[values < 0]))
    recording = Recording(trace.values, fit.effective_samples)
    shares = Shares(fit.tail.level, fit.tail.measured, np.array(fit.tail.fades))
    histogram = histogram_of(recording.samples, floor)
    misfit = histogram.residuals(fit.channel.cdf(histogram.edges * fit.mean / fit.unit_level))
    inflation = fit.samples / fit.effective_samples
    both = fit.unbounded if len(fit.unbounded) > 1 else ()
    own = Rival(fit.limit or fit.channel, float(misfit @ misfit) - _INCUMBENT * inflation, both)

    def score(rival: Rival) -> float:
        count = len(parameters_of(rival.channel)) - math.isinf(rival.channel.xi)
        return rival.deviance / inflation + _PARAMETER_COST * count

    rivals = sorted([own, *rivals_of(histogram)], key=score)
    candidates = [_judge(shares, rounded(each.channel), each.unbounded) for each in rivals]
    itself = with_tail(recording, values, floor, shares) or recording
    candidates.append(Candidate(itself, tail_of(shares, itself), describe(itself), None))
    best = next(each for each in candidates if each.fault is None)

    keys = _keys(best.channel, path, options or {})
    share, level = shares.supported or (None, None)
    xi = best.channel.xi if isinstance(best.channel, Model) else math.inf
    dynamics = dynamics_of(trace, best.channel, fit.coherence_time_s)
    return Recommendation(
        model=best.model,
        channel=best.channel,
        keys=keys,
        table=table_text(keys, xi, fit.coherence_time_s),
        tail=best.tail,
        supported_share=share,
        supported_level=level,
        summary=(
            f"Use {best.model}: {best.description}.",
            _support(best.channel, share, level),
            f"The recording cannot show your link's SNR, so set snr_db yourself. "
            f"It is {snr_note(xi)}.",
            *([dynamics.summary()] if dynamics else []),
        ),
        candidates=tuple(candidates),
        dynamics=dynamics,
    )


def _judge(shares: Shares, model: Model, unbounded: tuple[str, ...]) -> Candidate:
    tail = tail_of(shares, model, 1 / model.mean())
    # A wide interval would pass a model that promises several times too much.
    rosy = (tail.ratio > _MOST_OPTIMISM) & (shares.fades >= _FEW_FADES)
    fault = None
    if (wrong := tail.misses | rosy).any():
        worst = tail.ratio[np.argmax(np.abs(np.log(tail.ratio)) * wrong)]
        fault = "too few deep fades" if worst > 1 else "too many deep fades"
    elif unbounded:
        fault = "a shape ran off to infinity"
    return Candidate(model, tail, describe(model, unbounded), fault)


def _keys(channel: Fading, path: Path | str, options: Mapping[str, Any]) -> dict[str, Any]:
    name = name_of(channel)
    keys: dict[str, Any] = {} if name == "gamma-gamma" else {"model": name}
    if isinstance(channel, Model):
        return keys | parameters_of(channel)
    keys["trace"] = str(Path(path).absolute())  # so that the table serves in any folder
    keys |= {key: value for key, value in sorted(options.items()) if value}
    if rate_hz := keys.pop("sample_rate_hz", None):
        keys["sample_rate"] = f"{rate_hz:.12g} Hz"
    return keys


def _support(channel: Fading, share: float | None, level: float | None) -> str:
    if share is None or level is None:
        return (
            f"The recording supports no outage, as no level has {ENOUGH_FADES} independent fades "
            "below it. Record for longer."
        )
    if isinstance(channel, TailedRecording):
        low, high = channel.tail.exponent_interval
        beyond = f"rest on the power law, whose exponent may be {low:.2g} to {high:.2g}"
    elif isinstance(channel, Model):
        beyond = "are the model's extrapolation"
    else:
        beyond = "are not known, as no power law fits the deepest fades"
    return (
        "With one fade for all rounds, the recording supports it down to an outage of "
        f"{share:.2g}, at "
        f"{10 * math.log10(level):.1f} dB of the mean. Lower outages {beyond}."
    )
