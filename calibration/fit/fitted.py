"""Fit the Gamma-Gamma model to a recording of received power."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ...core.channel.catalogue import parameters_of
from ...core.channel.correlation import coherence_lag, correlation_length
from ...core.channel.gamma_gamma import Channel
from ...core.channel.model import Model
from ...core.channel.quality import drift_of, noise_floor, shares_of
from ...core.checks import Floats
from ...errors import InputError, typed
from ..tables.trace import Trace
from .likelihood import (
    Estimate,
    Interval,
    Likelihood,
    estimate,
    histogram_of,
    log_unit_level,
    shapes_of,
    xi_of,
)
from .recording import effective_samples, range_warnings
from .tail import Tail, tail_of

_FEW_SAMPLES = 1000  # independent ones
_LEAST_INDEX = 1e-5
_UNBOUNDED: dict[tuple[str, ...], str] = {
    ("alpha",): "Gamma-Gamma fits best with α infinite: it finds one scale of turbulence.",
    ("alpha", "beta"): "Gamma-Gamma fits best with α and β infinite: it finds only pointing error.",
}
M = TypeVar("M", bound=Model)


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted Gamma-Gamma channel. Intervals are 95%, and allow for correlated samples.

    Attributes
    ----------
    samples, effective_samples
        How many the recording has, and how many independent ones it is worth.
    alpha, beta, alpha_interval, beta_interval
        α ≥ β, as the model is symmetric in them.
    xi, xi_interval
        inf where the recording does not prove pointing error. The intervals still span every ξ that
        it allows.
    scintillation_index, scintillation_interval
        The recording's own variance over its squared mean.
    coherence_time_s, coherence_interval_s
        The lag, in seconds, at which the autocovariance of power falls to 1/e.
    mean, unit_level, unit
        The mean reading and that at the model's z = 1, in the trace's unit.
    tail
        The recording's CDF beside the model's.
    warnings
        They begin with the reader's notes.
    unbounded
        The shapes that fit best when infinite. Their numbers only say where the search stopped.
    limit
        The channel with α infinite, if α did.
    """

    samples: int
    effective_samples: float
    alpha: float
    beta: float
    xi: float
    scintillation_index: float
    coherence_time_s: float | None
    alpha_interval: Interval
    beta_interval: Interval
    xi_interval: Interval
    scintillation_interval: Interval
    coherence_interval_s: Interval | None
    mean: float
    unit_level: float
    unit: str
    tail: Tail
    warnings: tuple[str, ...]
    unbounded: tuple[str, ...] = ()
    limit: Channel | None = None

    @property
    def channel(self) -> Channel:
        """The model with the fitted α, β and ξ."""
        return Channel(self.alpha, self.beta, self.xi)


@typed
def fit_trace(trace: Trace) -> Fit:
    """Estimate α, β and ξ by maximum likelihood.

    Parameters
    ----------
    trace
        A recording of received power. Its scale does not matter.

    Returns
    -------
    Fit
        The estimates, with their intervals.

    Examples
    --------
    >>> from fsoharq.calibration import Trace, fit_trace
    >>> from fsoharq.core import Channel
    >>> fit = fit_trace(Trace(Channel(4, 2).rvs(5000, random_state=1)))
    >>> fit.beta_interval[0] < 2 < fit.beta_interval[1]
    True
    """
    effective = effective_samples(trace.values)
    mean = float(trace.values.mean())
    values = trace.values / mean
    index, index_interval = _scintillation(values)
    if index < _LEAST_INDEX:
        raise InputError(
            f"The recording hardly fades: its scintillation index is {index:.2g}, and a fit needs "
            f"at least {_LEAST_INDEX:g}. If the path did fade, check fit's --column and --dark."
        )
    ordered = np.sort(values)
    floor = noise_floor(ordered)
    histogram = histogram_of(ordered, floor)
    bins = np.searchsorted(histogram.edges, values).astype(np.uint8)
    likelihood = Likelihood(histogram)
    found = estimate(likelihood, bins)
    channel = Channel(*shapes_of(found.theta[1], found.theta[2]), xi_of(found.theta[3]))
    unit_level = math.exp(log_unit_level(found.theta))
    limit = Channel(math.inf, found.beta_alone, channel.xi) if found.beta_alone else None
    unbounded: tuple[str, ...] = ("alpha",) if limit else ()
    if found.theta[1] < likelihood.lower[1] + 0.05:
        unbounded = ("alpha", "beta")
    tail = tail_of(shares_of(values, ordered, floor), channel, unit_level)
    coherence, coherence_warning = _coherence(values, trace.interval_s)
    warnings = (
        *trace.notes,
        *range_warnings(ordered, floor, mean),
        _length_warning(effective),
        _drift_warning(values),
        _pointing_warning(found),
        _UNBOUNDED.get(unbounded),
        tail.warning(),
        coherence_warning,
    )
    return Fit(
        samples=values.size,
        effective_samples=effective,
        alpha=channel.alpha,
        beta=channel.beta,
        xi=channel.xi,
        scintillation_index=index,
        coherence_time_s=coherence[0] if coherence else None,
        alpha_interval=found.alpha,
        beta_interval=found.beta,
        xi_interval=found.xi,
        scintillation_interval=index_interval,
        coherence_interval_s=(coherence[1], coherence[2]) if coherence else None,
        mean=mean,
        unit_level=unit_level * mean,
        unit=trace.unit,
        tail=tail,
        warnings=tuple(filter(None, warnings)),
        unbounded=unbounded,
        limit=limit,
    )


@typed
def channel_table(fit: Fit) -> str:
    """Write a Gamma-Gamma fit as the `[channel]` table of an experiment file.

    Parameters
    ----------
    fit
        From `fit_trace`.

    Returns
    -------
    str
        TOML.
    """
    return table_text(parameters_of(rounded(fit.limit or fit.channel)), fit.xi)


def rounded(model: M) -> M:
    """The model as its table gives it, to five digits."""
    return type(model)(**{k: float(f"{v:.5g}") for k, v in parameters_of(model).items()})


def table_text(keys: Mapping[str, object], xi: float, coherence_s: float | None = None) -> str:
    """A `[channel]` table with these keys, and comments on those that the user may add."""
    lines = ["[channel]"]
    for key, value in keys.items():
        # TOML writes text and flags as JSON does, and numbers as Python does.
        text = json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else value
        lines.append(f"{key} = {text}")
    if coherence_s:
        lines.append(f'# coherence_time = "{coherence_s * 1e3:.3g} ms"  # for the Markov model')
    return "\n".join([*lines, f"# snr_db: {snr_note(xi)}\n"])


def snr_note(xi: float) -> str:
    """What `snr_db` stands for. The SNR goes as z², and a model's mean is ξ²/(ξ² + 1)."""
    offset = f", plus {20 * math.log10(1 + xi**-2):.2f} dB" if math.isfinite(xi) else ""
    return f"the SNR at 1 W with the fade at its mean{offset}"


def estimates(fit: Fit) -> list[tuple[str, str, str]]:
    """The name, estimate and interval of α, β, ξ and the scintillation index, in words."""
    rows = []
    for name in ("alpha", "beta", "xi"):
        value, (low, high) = getattr(fit.limit or fit, name), getattr(fit, f"{name}_interval")
        if name in fit.unbounded:
            rows.append((name, "infinite", span((low, math.inf))))
        else:
            rows.append((name, f"{value:.4g}".replace("inf", "none"), span((low, high))))
    index = f"{fit.scintillation_index:.4g}", span(fit.scintillation_interval)
    return [*rows, ("scintillation index", *index)]


def span(interval: Interval) -> str:
    """An interval in words, which may have no upper end."""
    low, high = interval
    return f"{low:.4g} to {high:.4g}" if math.isfinite(high) else f"{low:.4g} or more"


def _scintillation(values: Floats) -> tuple[float, Interval]:
    """The index of unit-mean values, with an interval from each sample's influence on it."""
    index = float(values.var())
    influence = (values - 1) * (values - 1 - 2 * index)
    error = math.sqrt(influence.var() * correlation_length(influence) / values.size) / index
    # Rare peaks dominate the variance, so a recording that missed them understates its error too:
    # the interval is even in 1/index, which reaches further up.
    high = index / (1 - 1.96 * error) if 1.96 * error < 1 else math.inf
    return index, (index / (1 + 1.96 * error), high)


def _coherence(
    values: Floats, interval_s: float | None
) -> tuple[tuple[float, ...] | None, str | None]:
    if interval_s is None:
        return None, None
    lags = coherence_lag(values)
    if lags is None:
        return None, "The recording is too short, or drifts too much, to give a coherence time."
    if lags[0] < 1:
        return None, (
            f"The coherence time is shorter than the sample interval of {interval_s:.3g} s. "
            "Sample faster to measure it."
        )
    return tuple(lag * interval_s for lag in lags), None


def _drift_warning(values: Floats) -> str | None:
    if (drift := drift_of(np.maximum(values, 0))) is None:
        return None
    return f"{drift.description} Its parameters mix these conditions; fit a steadier stretch."


def _length_warning(effective: float) -> str | None:
    if effective >= _FEW_SAMPLES:
        return None
    return (
        f"The recording is worth only {effective:,.0f} independent samples. Below {_FEW_SAMPLES:,} "
        "the fit is loose, and its intervals are rough."
    )


def _pointing_warning(found: Estimate) -> str | None:
    if found.theta[3] == 0:
        alpha, beta = found.if_steady
        return (
            "Pointing error cannot be told from turbulence in the Gamma-Gamma fit: ξ may be "
            f"{span(found.xi)}, with α and β changing to match. That fit takes none. If the link "
            f"is known to have none, α is {span(alpha)} and β is {span(beta)}."
        )
    if found.xi[1] > 1.25 * found.xi[0]:
        return (
            "The Gamma-Gamma fit shows pointing error, but its share cannot be told well from the "
            f"turbulence's: ξ may be {span(found.xi)}. Use α, β and ξ only together."
        )
    return None
