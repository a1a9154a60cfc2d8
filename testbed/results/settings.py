"""A stored run's settings with every default filled in: to repeat it, and to publish it.

They are read without being checked again, since the check may need a plug-in that is not here.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ...core import Fading
from ...core.channel import catalogue
from ...core.channel.link import SlantPath
from ...core.channel.model import Model
from ...core.channel.tabulated import Tabulated
from ..planning.detection import detection_of
from ..planning.own import OWN, own_names
from ..planning.points import place_of
from ..planning.staging import Stage
from ..settings import units
from ..settings.channel import COMMON_KEYS, MODEL_KEYS
from ..settings.experiment import column_name
from ..settings.experiment_tables import ExperimentTables
from ..settings.own import KINDS
from ..settings.toml import parse_toml, plain_name
from ..storage.schema import Header

Tables = dict[str, dict[str, Any]]
_DERIVED = {
    "cn2": ("alpha", "beta"),
    "altitude": ("alpha", "beta"),
    "jitter": ("xi",),
    "noise": ("snr_db",),
}
_OWN_COLUMNS = {
    "policy": "method",
    "receiver": "receiver",
    "codec": "code_codec",
    "channel": "model",
}
_NOT_IN_ROWS = ("levels_w", "notes", "together")
_SHAPES = {key for model in catalogue.MODELS for key in MODEL_KEYS[model]}


# The defaults of a slant path are those of `SlantPath`, since a horizontal link has none.
_SLANT_DEFAULTS = {
    "wavelength": SlantPath.wavelength_m,
    "cn2": SlantPath.ground_cn2,
    "wind": SlantPath.wind_m_per_s,
}


def _fields() -> Iterator[tuple[str, str, str, Any]]:
    """Every setting's table, key, name in SI, and default."""
    for table, values in ExperimentTables():
        if table == "playback":  # It has no part in a run of HARQ.
            continue
        for name, field in type(values).model_fields.items():
            yield table, field.alias or name, name, field.default


def _unwrapped(values: Any) -> Any:
    return values[0] if len(values) == 1 else list(values)


def law_of(stages: Sequence[Stage]) -> Fading:
    """The first stage's model, also where the run's theory is that of fades played from it."""
    return stages[0].law or stages[0].plan.scenario.channel


def settings_of(header: Header, stages: Sequence[Stage]) -> Tables:
    given, plans = parse_toml(header.experiment, "experiment"), [s.plan for s in stages]
    channel, link, coded = law_of(stages), given.get("link", {}), detection_of(plans[0]).form
    model = catalogue.name_of(channel)
    unused = {key for keys in MODEL_KEYS.values() for key in keys} - {*MODEL_KEYS.get(model, ())}
    if isinstance(given.get("channel", {}).get("model"), list):  # Each has its own defaults.
        unused.update(*MODEL_KEYS.values())
    unused.update(*(keys for cause, keys in _DERIVED.items() if cause in link))
    if "cn2" not in link or "altitude" in link:
        unused.add("wave")
    if "target_outage" in given.get("power", {}):
        unused.add("average")
    if model not in MODEL_KEYS:
        unused.add("model")
    # These defaults depend on other settings, so they are taken from what was run.
    found = {
        "model": model,
        "xi": getattr(channel, "xi", None),
        "rounds": tuple(dict.fromkeys(plan.scenario.rounds for plan in plans)),
        "method": tuple(dict.fromkeys(p.method for p in plans if p.method != OWN)) or None,
        "sampling": header.sampling,
        "seed": header.seed,
    }
    if "altitude" in link:
        found |= _SLANT_DEFAULTS
    tables: Tables = {}
    for table, key, name, default in _fields():
        value: Any = found.get(key, default)
        value = _unwrapped(value) if isinstance(value, tuple) else value
        if key in given.get(table, ()):
            value = given[table][key]
        elif value in (None, "") or key in unused or (table == "code" and not coded):
            continue
        elif unit := units.unit_of(name):
            value = units.show(value, unit, 12)
        tables.setdefault(table, {})[key] = value
    locate_traces(header, tables["channel"])
    _name_arguments(stages, tables)
    return tables


def locate_traces(header: Header, channel: dict[str, Any]) -> None:
    """Make a [channel] table name its recordings from any folder."""
    if header.folder and (trace := channel.get("trace")):
        names = trace if isinstance(trace, list) else [trace]
        channel["trace"] = _unwrapped([str(Path(header.folder, each)) for each in names])


def own_objects(stages: Sequence[Stage]) -> dict[str, str]:
    """The names of the user's own objects, by kind."""
    own = {kind: name for stage in stages for kind, name in own_names(stage.plan).items()}
    law = law_of(stages)  # In real timing, a plan has only the fades that were played from it.
    return own | ({"channel": law.name} if isinstance(law, Tabulated) else {})


def _name_arguments(stages: Sequence[Stage], tables: Tables) -> None:
    """What `run` was given as an argument is not what the experiment's text says."""
    own, law = own_objects(stages), law_of(stages)
    if stages[0].plan.method != OWN:
        own.pop("policy", None)
    for dotted, (kind, _) in KINDS.items():
        table, key = dotted.split(".")
        if kind in own and plain_name(tables[table].get(key)) != own[kind]:
            tables[table][key] = OWN
    if tables["power"].get("method") == OWN:
        tables["power"].pop("levels", None)
    common = {key: value for key, value in tables["channel"].items() if key in COMMON_KEYS}
    derived = tables.get("link", {}).keys() & {"cn2", "altitude", "jitter"}
    listed = dict(stages[0].plan.scenario.conditions.given).keys() & {"model", *_SHAPES}
    if "channel" in own:
        tables["channel"] = common
    elif isinstance(law, Model) and not (derived or listed):
        tables["channel"] = (
            common | {"model": catalogue.name_of(law)} | catalogue.parameters_of(law)
        )


def point_settings(header: Header, stages: Sequence[Stage], run_name: str) -> list[dict[str, Any]]:
    """Each point's settings as one flat row of plain values, in SI."""
    tables = settings_of(header, stages)
    shared: dict[str, Any] = {}
    for table, key, name, _ in _fields():
        value = tables.get(table, {}).get(key)
        if value is None or name in _NOT_IN_ROWS:
            continue
        unit = units.unit_of(name)
        typed = unit and isinstance(value, str)  # A number of dB may be bare.
        if isinstance(value, list) or name in _SHAPES:  # Each point's own value takes this place.
            shared[column_name(table, name)] = None
        else:
            shared[column_name(table, name)] = units.parse(value, unit) if typed else value
    shared |= {"name": run_name, "sampling": header.sampling}
    shared |= {_OWN_COLUMNS[kind]: name for kind, name in own_objects(stages).items()}
    return [_with_own_settings(shared, stage) for stage in stages]


def _with_own_settings(shared: dict[str, Any], stage: Stage) -> dict[str, Any]:
    plan, law = stage.plan, law_of([stage])
    row = shared | place_of(plan.scenario) | {"method": own_names(plan).get("policy", plan.method)}
    if plan.scenario.downlink:
        row.setdefault("coherence_s", plan.scenario.downlink.coherence_time_s)
    if isinstance(law, Model):
        row |= catalogue.parameters_of(law)
    if plan.theory.source:
        row["theory_source"] = plan.theory.source
    return {name: value for name, value in row.items() if value is not None}
