"""The experiment file: what to measure. Its defaults are the paper's scenario."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import numpy as np
import tomlkit
from pydantic import Field, PlainValidator, StrictBool, StrictStr

from ...core import Method, Scheme
from ...core.estimation.sampling import Sampling
from ...core.modem import Format
from ...core.modem.code import LEAST_BITS, MOST_BITS, Code, Modulation, Noise
from ...core.modem.stream import schedule
from ...core.outage.parameters import FRAME_RANGE_S, MOST_FRAME_BITS
from ...errors import InputError, typed
from .channel import ChannelTable
from .own import Own, built_in_or_offered
from .physical import LinkTable
from .sweeps import MAX_POINTS as MAX_POINTS
from .sweeps import OWN_LISTS, combinations, require_few_enough
from .toml import (
    BadKey,
    SettingsError,
    Table,
    choice,
    number,
    one_or_many,
    parse_toml,
    quantity,
    read_settings,
    validate,
    whole,
)


class CodeTable(Table):
    bits: Annotated[int, PlainValidator(whole(LEAST_BITS, MOST_BITS))] = Field(
        default=1024, description="Bits into the encoder, the CRC's 24 among them."
    )
    modulation: Annotated[Modulation, PlainValidator(choice(*get_args(Modulation)))] = Field(
        default="auto", description="auto takes the fewest levels whose code rate is at most 3/4."
    )
    symbol_rate_hz: Annotated[float, PlainValidator(quantity("Hz", 1, 1e11))] = Field(
        default=1e6, alias="symbol_rate", description="Symbols a second at the modulator."
    )
    noise: Annotated[Noise, PlainValidator(choice(*get_args(Noise)))] = Field(
        default="added",
        description="added adds noise to each capture to reach the SNR. bench adds none, and "
        "attenuates the light until the bench's own noise gives that SNR.",
    )
    codec: Annotated[Literal["ldpc"], PlainValidator(built_in_or_offered("code.codec", "ldpc"))] = (
        Field(default="ldpc", description="The error-correcting code: 5G NR LDPC, or a plug-in's.")
    )

    @property
    def code(self) -> Code:
        return Code(self.bits, self.modulation, self.symbol_rate_hz, noise=self.noise)


MAX_ROUNDS, MAX_PACKETS = 32, 1_000_000_000
_Power = Annotated[float, PlainValidator(quantity("W", 1e-9, 1000))]
ReceiverName = Literal["information", "ldpc"]
Timing = Literal["stretched", "real"]


class HarqTable(Table):
    scheme: Annotated[tuple[Scheme, ...], one_or_many(choice(*get_args(Scheme)))] = Field(
        default=("cc",),
        description="cc: Chase combining. ir: incremental redundancy. arq: no combining.",
    )
    rounds: Annotated[tuple[int, ...], one_or_many(whole(1, MAX_ROUNDS))] = Field(
        default=(4,), description="The most transmissions of one packet, J."
    )
    rate: Annotated[tuple[float, ...], one_or_many(number(0.001, 30))] = Field(
        default=(2.0,), description="Rate R, in bits per channel use."
    )
    receiver: Annotated[
        ReceiverName, PlainValidator(built_in_or_offered("harq.receiver", *get_args(ReceiverName)))
    ] = Field(
        default="information",
        description="information judges a power reading by a formula. ldpc sends and decodes bits.",
    )
    round_interval_s: Annotated[tuple[float, ...] | None, one_or_many(quantity("s", 0, 1e6))] = (
        Field(
            default=None,
            alias="round_interval",
            description="From one round to the next, for time-correlated fading.",
        )
    )
    ack_loss: Annotated[float, PlainValidator(number(0, 1))] = Field(
        default=0.0,
        description="The chance that an ACK is lost, which costs a needless round. At 1, every "
        "round is sent.",
    )
    frame_time_s: Annotated[float | None, PlainValidator(quantity("s", *FRAME_RANGE_S))] = Field(
        default=None,
        alias="frame_time",
        description="How long a round lasts, for latency and goodput. A code has its own.",
    )
    frame_bits: Annotated[int | None, PlainValidator(whole(1, MOST_FRAME_BITS))] = Field(
        default=None, description="The payload of a packet, for goodput. A code has its own."
    )

    def check(self) -> None:
        if self.frame_bits and not self.frame_time_s:
            raise BadKey("frame_time", "missing; goodput needs it beside frame_bits")
        if any(0 < each < (self.frame_time_s or 0) for each in self.round_interval_s or ()):
            raise BadKey("round_interval", "shorter than frame_time, so the rounds would overlap")


class PowerTable(Table):
    method: Annotated[
        tuple[Method, ...], one_or_many(built_in_or_offered("power.method", *get_args(Method)))
    ] = Field(default=("sca",), description="How the power of each round is chosen.")
    average_w: _Power = Field(
        default=0.2,
        alias="average",
        description="The budget P0 for the sum over a packet's rounds, averaged over packets.",
    )
    peak_w: _Power = Field(
        default=0.35, alias="peak", description="Highest power of any round, Pmax."
    )
    levels_w: Annotated[
        tuple[float, ...] | None, one_or_many(quantity("W", 0, 1000), distinct=False)
    ] = Field(
        default=None, alias="levels", description='The power of each round, for method "fixed".'
    )
    target_outage: Annotated[float | None, PlainValidator(number(1e-30, 0.999999))] = Field(
        default=None,
        description="In place of a budget: each point gets the least that reaches this outage.",
    )
    holdout: StrictBool = Field(
        default=False,
        description="Choose the powers on a recording's first half, and judge them on its second.",
    )

    def check(self) -> None:
        if self.target_outage and "average" in self.given():
            raise BadKey("average", "target_outage finds the budget; give one or the other")
        if self.target_outage and "fixed" in self.method:
            raise BadKey("target_outage", 'method "fixed" has no budget to find; choose another')
        if "fixed" in self.method and self.levels_w is None:
            raise BadKey("levels", 'method "fixed" needs one power a round, such as ["0.1 W"]')
        if self.levels_w is None:
            return
        if "fixed" not in self.method:
            raise BadKey("levels", 'applies only with method = "fixed"')
        if len(self.levels_w) > MAX_ROUNDS:
            raise BadKey("levels", f"expected at most {MAX_ROUNDS}, one a round")
        if not 0 < max(self.levels_w) <= self.peak_w:
            raise BadKey(
                "levels",
                f"the highest must be above 0 and at most the peak of {self.peak_w * 1e3:g} mW, "
                f"not {max(self.levels_w) * 1e3:g} mW",
            )


def _dotted_key(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f'expected keys in quotes, such as "channel.alpha", not {value!r}')
    return value


class RunTable(Table):
    name: StrictStr = Field(default="", description="What to call the run in lists and figures.")
    packets: Annotated[int, PlainValidator(whole(1, MAX_PACKETS))] = Field(
        default=2000, description="Packets for each point; the cap when a precision is set."
    )
    sampling: Annotated[Sampling, PlainValidator(choice(*get_args(Sampling)))] = Field(
        default="stratified",
        description="adaptive plays fades where NACKs turn to ACKs, stratified at every depth, and "
        "plain as the channel gives them.",
    )
    timing: Annotated[Timing, PlainValidator(choice(*get_args(Timing)))] = Field(
        default="stretched",
        description="stretched holds each fade for its round. real sends coded rounds at their "
        "true interval, through fades that move with the clock.",
    )
    precision_percent: Annotated[float | None, PlainValidator(quantity("%", 0.1, 50))] = Field(
        default=None,
        alias="precision",
        description="End a point once every interval is this narrow.",
    )
    seed: Annotated[int | None, PlainValidator(whole(0, 2**63 - 1))] = Field(
        default=None, description="Fixes the fades. Drawn and recorded when absent."
    )
    notes: StrictStr = Field(default="", description="The operator's notes, kept with the run.")
    keep_bytes: Annotated[float | None, PlainValidator(quantity("B", 1e5, 1e12))] = Field(
        default=None,
        alias="keep_captures",
        description="Room in the run file for a coded run's captures, which `replay` decodes.",
    )
    together: Annotated[tuple[str, ...] | None, one_or_many(_dotted_key)] = Field(
        default=None,
        description="Keys whose lists change in step, such as channel.alpha, channel.beta.",
    )

    def check(self) -> None:
        if self.together and len(self.together) < 2:
            raise BadKey("together", "expected two keys or more, whose lists change in step")


_Received = quantity("W", 1e-15, 1000)


class PlaybackTable(Table):
    received_w: Annotated[tuple[float, ...] | None, one_or_many(_Received)] = Field(
        default=None, alias="received", description="The mean power at the modem under test."
    )
    duration_s: Annotated[float, PlainValidator(quantity("s", 0.01, 86400))] = Field(
        default=60.0, alias="duration", description="How long each point's frames are counted."
    )
    sensitivity_w: Annotated[float | None, PlainValidator(_Received)] = Field(
        default=None,
        alias="sensitivity",
        description="The least power at which the modem works. Theory is the time below it.",
    )
    relock_s: Annotated[float | None, PlainValidator(quantity("s", 0, 3600))] = Field(
        default=None,
        alias="relock",
        description="The modem's time to lock again, which the loss's interval allows for.",
    )
    settle_s: Annotated[float, PlainValidator(quantity("s", 0, 3600))] = Field(
        default=0.5, alias="settle", description="The modem's time to lock before each count."
    )
    bitrate_bps: Annotated[float, PlainValidator(quantity("bit/s", 1e3, 1e11))] = Field(
        default=1e7, alias="bitrate", description="Of iperf3's datagrams."
    )
    datagram_bytes: Annotated[float, PlainValidator(quantity("B", 16, 65507))] = Field(
        default=1250.0, alias="datagram", description="The size of each of iperf3's datagrams."
    )

    def check(self) -> None:
        if self.given() and self.received_w is None:
            raise BadKey("received", 'missing; give the mean power at the modem, such as "-20 dBm"')
        if len(self.received_w or ()) > MAX_POINTS:
            raise BadKey("received", f"expected at most {MAX_POINTS:,} powers")


class ExperimentTables(Table):
    channel: ChannelTable = ChannelTable()
    link: LinkTable = LinkTable()
    harq: HarqTable = HarqTable()
    code: CodeTable = CodeTable()
    power: PowerTable = PowerTable()
    playback: PlaybackTable = PlaybackTable()
    run: RunTable = RunTable()

    @property
    def rounds(self) -> tuple[int, ...]:
        levels_w = self.power.levels_w
        return (
            (len(levels_w),) if levels_w and "rounds" not in self.harq.given() else self.harq.rounds
        )

    @property
    def coded(self) -> bool:
        """Whether frames are sent. A plug-in receiver gets them where [code] sets a key."""
        receiver = self.harq.receiver
        return receiver == "ldpc" or (receiver != "information" and bool(self.code.given()))

    @property
    def best_method(self) -> Method:
        return "coded" if self.harq.receiver == "ldpc" else "exact"

    @property
    def methods(self) -> tuple[Method, ...]:
        if "method" in self.power.given():
            return self.power.method
        # The usual default needs one fade a packet and an asymptote, and finds no least power.
        unsuited = self.link.altitude_m or self.power.target_outage
        if unsuited or self.channel.needs_exact(self.link.derived()):
            return (self.best_method,)
        return self.power.method

    def list_sizes(self) -> dict[str, int]:
        """The lengths of the lists that the tables hold themselves."""
        harq, waits_s = self.harq, self.harq.round_interval_s or (None,)
        lists = self.channel.snr_db, harq.scheme, self.rounds, harq.rate, waits_s, self.methods
        return dict(zip(OWN_LISTS, map(len, lists), strict=True))

    def _check_waits(self) -> None:
        recorded = self.channel.trace is not None
        in_time = recorded or self.channel.coherence_s or self.link.altitude_m
        if any(self.harq.round_interval_s or ()) and not in_time:
            raise BadKey(
                "harq.round_interval", "needs channel.coherence_time, or a trace to replay"
            )
        if self.power.holdout and not recorded:
            raise BadKey("power.holdout", "applies to a recording, but there is no channel.trace")

    def _check_code(self) -> None:
        if not self.coded:
            keys = [f"code.{key}" for key in sorted(self.code.given())]
            if "coded" in self.power.method:
                keys.append("power.method")
            if self.run.keep_bytes:
                keys.append("run.keep_captures")
            if keys:
                raise BadKey(keys[0], 'needs a code: set harq.receiver = "ldpc"')
            return
        if own_frame := self.harq.given() & {"frame_time", "frame_bits"}:
            raise BadKey(f"harq.{min(own_frame)}", "a code has its own frame; see [code]")
        if "measured" in self.channel.snr_db and self.code.noise == "added":
            raise BadKey(
                "channel.snr_db",
                'expected a number, since a coded run adds the noise; or set code.noise = "bench"',
            )
        self._forms()

    def _forms(self) -> list[Format]:
        """Each rate's frame. A plug-in's codec is not loaded here, so planning checks those."""
        rates = self.harq.rate if self.code.codec == "ldpc" else ()
        try:
            return [self.code.code.format(rate) for rate in rates]
        except InputError as error:
            raise BadKey("harq.rate", str(error).rstrip(".")) from None

    def _check_timing(self) -> None:
        if self.run.timing != "real":
            return
        if not self.coded:
            raise BadKey("run.timing", 'real timing needs a code: set harq.receiver = "ldpc"')
        if self.code.noise == "bench":
            raise BadKey(
                "code.noise",
                '"bench" needs run.timing = "stretched". In real timing one range holds all the '
                "fades, so the noise would be the oscilloscope's and not the detector's",
            )
        waits_s, rounds = self.harq.round_interval_s or (), max(self.rounds)
        for form, wait_s in itertools.product(self._forms(), waits_s):
            try:
                schedule(form, rounds, wait_s)
            except InputError as error:
                raise BadKey("harq.round_interval", str(error).rstrip(".")) from None

    def check(self) -> None:
        self.channel.check_link(self.link.derives())
        if self.link.altitude_m and "measured" in self.channel.snr_db:
            raise BadKey("channel.snr_db", "expected a number, since the elevation lowers the SNR")
        self._check_waits()
        self._check_code()
        self._check_timing()
        levels_w = self.power.levels_w
        if levels_w and len(levels_w) != max(self.rounds):
            raise BadKey(
                "power.levels", f"expected {max(self.rounds)}, one a round, not {len(levels_w)}"
            )


def _field_of(dotted: str) -> tuple[str, str]:
    """A key's table, and its name in SI."""
    table, _, key = dotted.partition(".")
    fields = type(ExperimentTables.model_fields[table].default).model_fields
    return table, next(name for name, each in fields.items() if (each.alias or name) == key)


def column_name(table: str, name: str) -> str:
    """What a flat row of settings calls a field. Some would otherwise collide with others."""
    if table in ("link", "code"):
        return f"{table}_{name}"
    renamed = {"packets": "most_packets", "unit": "trace_unit", "start_s": "trace_start_s"}
    return renamed.get(name, name)


def column_of(dotted: str) -> str:
    """The `column_name` of a key such as "channel.coherence_time"."""
    return column_name(*_field_of(dotted))


@dataclass(frozen=True)
class Experiment:
    """A checked experiment, with its text. A trace's path is relative to `folder`.

    Where a key that takes one value is a list, `tables` holds the first, and `variants` gives all.
    """

    text: str
    folder: Path
    tables: ExperimentTables
    own: Own = field(default_factory=Own)
    listed: tuple[str, ...] = ()  # the dotted keys whose values in `tables` are from such lists
    others: tuple[tuple[ExperimentTables, tuple[str, ...]], ...] = field(default=(), repr=False)

    def variants(self) -> "list[Experiment]":
        """One experiment for each combination of those lists."""
        each = ((self.tables, self.listed), *self.others)
        return [replace(self, tables=tables, listed=listed, others=()) for tables, listed in each]

    def listed_values(self) -> dict[str, Any]:
        """This variant's values of the `listed` keys, in SI, by their `column_name`."""
        found = {}
        for dotted in self.listed:
            table, name = _field_of(dotted)
            value = getattr(getattr(self.tables, table), name)
            found[column_name(table, name)] = value[0] if isinstance(value, tuple) else value
        return found

    def using(self, **own: object) -> "Experiment":
        """With a user's `policy`, `receiver`, `codec` or `channel` in place of what it names."""
        return replace(self, own=self.own.updated(**own))


ExperimentSource = Experiment | Mapping[str, Any] | str | PathLike[str] | None


@typed
def parse_experiment(text: str, folder: Path = Path(), source: str = "experiment") -> Experiment:
    """Check the text of an experiment file.

    Parameters
    ----------
    text
        TOML.
    folder
        What a recording's path is relative to.
    source
        What errors call the text.

    Returns
    -------
    Experiment
        For `plan` and `run`.

    Raises
    ------
    InputError
        Naming the key.

    Examples
    --------
    >>> from fsoharq.testbed import parse_experiment
    >>> parse_experiment('power.peak = "300 mW"').tables.power.peak_w
    0.3
    """
    variants: dict[ExperimentTables, tuple[str, ...]] = {}
    try:
        found = combinations(parse_toml(text, source))
        for listed, data in found:
            tables = _with_link_coherence(validate(ExperimentTables, data, source))
            sizes = tables.list_sizes()
            require_few_enough(len(found) * math.prod(sizes.values()), sizes)
            variants.setdefault(tables, tuple(listed))
    except BadKey as error:
        raise SettingsError(source, {error.key: str(error)}) from None
    (tables, keys), *others = variants.items()
    return Experiment(text, folder, tables, listed=keys, others=tuple(others))


def _with_link_coherence(tables: ExperimentTables) -> ExperimentTables:
    """A slant path's fades have its coherence time, unless the file gives another."""
    if tables.channel.coherence_s or (slant := tables.link.downlink) is None:
        return tables
    channel = tables.channel.model_copy(update={"coherence_s": slant.coherence_time_s})
    return tables.model_copy(update={"channel": channel})


@typed
def load_experiment(source: ExperimentSource = None) -> Experiment:
    """Read and check an experiment.

    Parameters
    ----------
    source
        A file's path, or a dict of the file's tables, such as `{"power": {"peak": "350 mW"}}`.
        With none, the paper's scenario.

    Returns
    -------
    Experiment
        Raises `InputError`, naming the key.
    """
    if isinstance(source, Experiment):
        return source
    if source is None:
        return parse_experiment("")
    if isinstance(source, Mapping):
        return parse_experiment(tomlkit.dumps(_plain(source, "")))
    if not isinstance(source, str | PathLike):
        raise InputError(f"An experiment is a file's path or a dict of tables, not {source!r}.")
    path = Path(source)
    if not (text := read_settings(path)).strip():
        raise InputError(f"{path} is empty. Was it saved? For the paper's scenario, give no file.")
    return parse_experiment(text, path.parent, str(path))


def _plain(value: object, key: str) -> Any:
    """As TOML can hold it, since a run keeps its experiment as text."""
    if isinstance(value, Mapping):
        items = ((str(name), each) for name, each in value.items() if each is not None)
        return {name: _plain(each, f"{key}.{name}".lstrip(".")) for name, each in items}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(each, key) for each in value]
    if isinstance(value, str | int | float | PathLike):
        return fspath(value) if isinstance(value, PathLike) else value
    raise InputError(
        f"experiment: {key}: expected text, a number or a list of them, not {value!r}. An object "
        "of your own goes in policy=, receiver=, codec= or channel=."
    )
