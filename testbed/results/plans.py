"""`plan`: an experiment's results in theory."""

from typing import TYPE_CHECKING

from ...core import Plan
from ...errors import typed
from ..planning.points import channels_of, plan_points, points_of
from ..settings.experiment import ExperimentSource, load_experiment

if TYPE_CHECKING:
    from pandas import DataFrame


class Plans(tuple[Plan, ...]):
    """An experiment's points. In Jupyter they show as a table and a chart."""

    def to_dataframe(self) -> "DataFrame":
        """Give the theory as a tidy pandas table.

        Returns
        -------
        pandas.DataFrame
            A row for each point and round, with columns such as `theory`, `theory_goodput_bps`
            and `theory_latency_s`, in SI units.
        """
        from .notebook import plans_frame  # pandas is slow to load

        return plans_frame(self)

    def _repr_html_(self) -> str:
        from .notebook import html_of  # pandas and matplotlib are slow to load

        return html_of("Planned powers, and their outage in theory", self)


# `core` cannot draw, so a single plan gets its display method here.
Plan._repr_html_ = lambda self: Plans([self])._repr_html_()  # type: ignore[attr-defined]


@typed
def plan(
    experiment: ExperimentSource = None,
    *,
    measured_snr_db: float | None = None,
    policy: object = None,
    receiver: object = None,
    codec: object = None,
    channel: object = None,
) -> Plans:
    """Work out the powers and theory of each point of an experiment. Touches no instrument.

    Parameters
    ----------
    experiment
        A file's path, or a dict of its tables. With none, the paper's scenario.
    measured_snr_db
        What `snr_db = "measured"` stands for.
    policy
        A `Policy` of your own, in place of `power.method`.
    receiver
        A `Receiver` of your own. With `harq.receiver = "ldpc"` it is given captures of frames.
    codec
        A `Codec` class of your own, in place of LDPC. It needs `harq.receiver = "ldpc"`.
    channel
        The law of the fades, in place of `channel.model`: anything with a method `cdf`, such as a
        frozen distribution of scipy.stats.

    Returns
    -------
    tuple of Plan
        One for each point, with a method `to_dataframe` for goodput, latency and mean power.
        Where theory came through your objects, `theory.source` says how.

    Examples
    --------
    >>> import scipy.stats
    >>> from fsoharq.testbed import plan
    >>> (point,) = plan({"harq": {"rounds": 2}}, channel=scipy.stats.gamma(2.5, scale=0.4))
    >>> point.theory.source
    'quadrature through the channel gamma(2.5, scale=0.4)'
    """
    own = {"policy": policy, "receiver": receiver, "codec": codec, "channel": channel}
    experiment = load_experiment(experiment).using(**own)
    points = points_of(experiment, channels_of(experiment)[0], measured_snr_db)
    return Plans(plan_points(experiment, points))
