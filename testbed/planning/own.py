"""Finding the user's own objects that an experiment asks for, and putting them in its points."""

from dataclasses import replace
from typing import Any, cast, get_args

import numpy as np

from ...core import Code, Fading, Method, Plan, Scenario, Theory
from ...core.channel.catalogue import ModelName
from ...core.channel.model import Model
from ...core.channel.recording import Recording
from ...core.channel.tabulated import Tabulated
from ...core.checks import Floats
from ...core.outage.policy import OwnPolicy
from ...core.outage.receivers import Probed, wrap_receiver
from ...core.own import OwnCodec, instance, name_of
from ...errors import InputError, Refused
from ..settings.experiment import Experiment
from ..settings.experiment_tables import ReceiverName
from ..settings.own import KINDS, plug_in

OWN = cast(Method, "own")  # the method of a policy that was given as an argument
_TOLERANCE, _RANDOM_TOLERANCE = 0.02, 0.3  # relative: how far an unchanged object's theory may move
_BUILT_IN = {
    "power.method": get_args(Method),
    "harq.receiver": get_args(ReceiverName),
    "code.codec": ("ldpc",),
    "channel.model": get_args(ModelName),
}


def _own_object(experiment: Experiment, key: str, name: str) -> tuple[Any, str]:
    """The argument for this key, or else the plug-in of this name, and what to call it."""
    if (given := getattr(experiment.own, KINDS[key][0])) is not None:
        return given, name_of(given)
    return None if name in _BUILT_IN[key] else plug_in(key, name), name


def own_policy(experiment: Experiment, method: Method) -> object:
    """None for a built-in method."""
    return _own_object(experiment, "power.method", method)[0]


def own_channel(experiment: Experiment) -> Fading | None:
    given, name = _own_object(experiment, "channel.model", experiment.tables.channel.kind)
    if given is None or isinstance(given, Model | Recording | Tabulated):
        return given
    if isinstance(given, type):
        given = instance("channel", given, None)
    return Tabulated.of(given, name if experiment.own.channel is None else "")


def code_of(experiment: Experiment) -> Code | None:
    """The modem, with the user's codec if there is one. None where no frames are sent."""
    table = experiment.tables.code
    given, name = _own_object(experiment, "code.codec", table.codec)
    if not experiment.tables.coded:
        if given is not None:
            raise InputError('A codec needs frames to be sent: set harq.receiver = "ldpc".')
        return None
    if given is None:
        return table.code
    if not callable(given):
        raise InputError(
            f"A codec is a class that is made as {name}(k, n), not one of its objects."
        )
    return replace(table.code, codec=OwnCodec(name, given))


def with_receiver(experiment: Experiment, scenario: Scenario) -> Scenario:
    given, name = _own_object(experiment, "harq.receiver", experiment.tables.harq.receiver)
    if given is None:
        return scenario
    if experiment.tables.run.keep_bytes:
        raise InputError(
            f"run.keep_captures is for the built-in decoder. Let {name} save the samples it needs."
        )
    return replace(scenario, own_receiver=wrap_receiver(given, scenario, name))


def monotone(plan: Plan) -> bool:
    """Whether a better fade is known never to do worse, noise aside."""
    return plan.policy.ack_only and not own_names(plan).keys() - {"channel"}


def own_names(plan: Plan) -> dict[str, str]:
    """The names of the plan's "policy", "receiver", "codec" and "channel", if the user's own."""
    scenario = plan.scenario
    parts = {
        "policy": plan.policy,
        "receiver": scenario.own_receiver,
        "codec": getattr(scenario.code, "codec", None),
        "channel": isinstance(scenario.channel, Tabulated) and scenario.channel,
    }
    return {kind: name for kind, each in parts.items() if (name := getattr(each, "name", None))}


def labelled(plan: Plan) -> Plan:
    """With a theory that says which objects of the user's own it was found through."""
    scenario, names = plan.scenario, own_names(plan)
    if not names:
        return plan
    unmodelled = None if isinstance(scenario.receiver, Probed) else names.pop("receiver", None)
    how = "Monte Carlo" if "codec" in names else scenario.process.integration
    through = " and ".join(f"the {kind} {name}" for kind, name in names.items())
    parts = [f"{how} through {through}"] if names else []
    if unmodelled:
        parts.append(
            f'that of receiver "{scenario.receiver.name}" for comparison, and not {unmodelled}\'s'
        )
    return replace(plan, theory=replace(plan.theory, source="; ".join(parts)))


def _require_unchanged(plan: Plan, channel: Fading, names: dict[str, str]) -> None:
    """An edited object keeps its name, so compare its theory now with the stored one."""

    def figures(theory: Theory) -> Floats:
        return np.array([*theory.expected, theory.average_power_w])

    scenario = replace(plan.scenario, channel=channel)
    then, now = figures(plan.theory), figures(plan.policy.predict(scenario))
    if np.allclose(now, then, rtol=_TOLERANCE, atol=0):
        return
    getattr(plan.scenario.own_receiver, "steady", {}).clear()
    by_chance = not np.array_equal(now, figures(plan.policy.predict(scenario)))
    if not (by_chance and np.allclose(now, then, rtol=_RANDOM_TOLERANCE, atol=0)):
        what = " or ".join(f"the {kind} {names[kind]}" for kind in names if kind != "channel")
        raise Refused(
            f"Since this run was started, {what} has changed: theory through it gave an outage of "
            f"{then[-2]:.3g} on {then[-1] * 1e3:.4g} mW, and now {now[-2]:.3g} on "
            f"{now[-1] * 1e3:.4g} mW. Put it back, or start a new run."
        )


def reattach_user_objects(
    experiment: Experiment, old: Plan, channel: Fading, code: Code | None
) -> Plan:
    """A run file's plan with the user's objects back in it, and with its stored theory.

    `channel` is the one for which that theory was worked out. `code` is from `code_of`, and a
    run's points share it, so that its error curve is measured once.
    """
    needed = own_names(old)
    scenario = replace(old.scenario, code=code, own_receiver=None)
    scenario = with_receiver(experiment, scenario)
    new = replace(old, scenario=scenario, feedback=None if "policy" in needed else old.feedback)
    missing = old.method == OWN and experiment.own.policy is None
    if not missing and (given := own_policy(experiment, old.method)) is not None:
        new = replace(new, feedback=OwnPolicy.of(given, scenario))
    for kind in needed | (had := own_names(new)):
        if kind not in had:
            raise Refused(
                f"This run was made with the {kind} {needed[kind]}, which its file does not "
                f"hold. Give it again from Python, as in resume(path, {kind}=...)."
            )
        if had[kind] != needed.get(kind):
            was = needed.get(kind, "that is built in")
            raise Refused(f"This run was made with the {kind} {was}, and not {had[kind]}.")
    if needed.keys() - {"channel"}:
        _require_unchanged(new, channel, needed)
    if old.lookup.precomputed:
        new.lookup.restore(old.lookup.state())
    return new
