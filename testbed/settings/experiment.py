"""The experiment file: what to measure. Its defaults are the paper's scenario."""

import math
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Annotated, get_args

from pydantic import Field, PlainValidator, StrictStr

from ...core import Method, Scheme
from ...core.estimation.sampling import Sampling
from .channel import ChannelTable
from .physical import LinkTable
from .toml import (
    BadKey,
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

MAX_ROUNDS, MAX_POINTS, MAX_PACKETS = 32, 2000, 1_000_000_000
_Power = Annotated[float, PlainValidator(quantity("W", 1e-9, 1000))]


class HarqTable(Table):
    scheme: Annotated[tuple[Scheme, ...], one_or_many(choice(*get_args(Scheme)))] = Field(
        default=("cc",), description="cc: Chase combining. ir: incremental redundancy."
    )
    rounds: Annotated[tuple[int, ...], one_or_many(whole(1, MAX_ROUNDS))] = Field(
        default=(4,), description="The most transmissions of one packet, J."
    )
    rate: Annotated[tuple[float, ...], one_or_many(number(0.001, 30))] = Field(
        default=(2.0,), description="Rate R, in bits per channel use."
    )


class PowerTable(Table):
    method: Annotated[tuple[Method, ...], one_or_many(choice(*get_args(Method)))] = Field(
        default=("sca",), description="How the power of each round is chosen."
    )
    average_w: _Power = Field(default=0.2, alias="average", description="Average power budget P0.")
    peak_w: _Power = Field(
        default=0.35, alias="peak", description="Highest power of any round, Pmax."
    )
    levels_w: Annotated[
        tuple[float, ...] | None, one_or_many(quantity("W", 0, 1000), distinct=False)
    ] = Field(
        default=None, alias="levels", description='The power of each round, for method "fixed".'
    )

    def check(self) -> None:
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


class RunTable(Table):
    packets: Annotated[int, PlainValidator(whole(1, MAX_PACKETS))] = Field(
        default=2000, description="Packets for each point; the cap when a precision is set."
    )
    sampling: Annotated[Sampling, PlainValidator(choice(*get_args(Sampling)))] = Field(
        default="stratified", description="stratified plays deep fades more often and weights them."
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


class ExperimentTables(Table):
    channel: ChannelTable = ChannelTable()
    link: LinkTable = LinkTable()
    harq: HarqTable = HarqTable()
    power: PowerTable = PowerTable()
    run: RunTable = RunTable()

    @property
    def rounds(self) -> tuple[int, ...]:
        levels_w = self.power.levels_w
        return (
            (len(levels_w),) if levels_w and "rounds" not in self.harq.given() else self.harq.rounds
        )

    @property
    def methods(self) -> tuple[Method, ...]:
        # A recording has no asymptote, which the usual default needs.
        recorded = self.channel.trace is not None and "method" not in self.power.given()
        return ("exact",) if recorded else self.power.method

    def check(self) -> None:
        for derived, key in self.link.derives().items():
            rivals = {derived, "trace"} if derived in ("alpha", "beta", "xi") else {derived}
            for rival in sorted(rivals & self.channel.given()):
                raise BadKey(f"channel.{rival}", f"link.{key} sets {derived} too; give one form")
        levels_w = self.power.levels_w
        if levels_w and len(levels_w) != max(self.rounds):
            raise BadKey(
                "power.levels", f"expected {max(self.rounds)}, one a round, not {len(levels_w)}"
            )
        lists = {
            "channel.snr_db": self.channel.snr_db,
            "harq.rate": self.harq.rate,
            "harq.rounds": self.rounds,
            "harq.scheme": self.harq.scheme,
            "power.method": self.methods,
        }
        if (points := math.prod(map(len, lists.values()))) > MAX_POINTS:
            longest = max(lists, key=lambda key: len(lists[key]))
            raise BadKey(longest, f"the lists make {points:,} points; the limit is {MAX_POINTS:,}")


@dataclass(frozen=True)
class Experiment:
    """A checked experiment, with its text. A trace's path is relative to `folder`."""

    text: str
    folder: Path
    tables: ExperimentTables


ExperimentSource = Experiment | str | PathLike[str] | None


def parse_experiment(text: str, folder: Path = Path(), source: str = "experiment") -> Experiment:
    """Check an experiment's TOML. Raises `InputError`, naming the key."""
    return Experiment(text, folder, validate(ExperimentTables, parse_toml(text, source), source))


def load_experiment(source: ExperimentSource = None) -> Experiment:
    """Read an experiment file; with none, the paper's scenario."""
    if isinstance(source, Experiment):
        return source
    if source is None:
        return parse_experiment("")
    path = Path(source)
    return parse_experiment(read_settings(path), path.parent, str(path))
