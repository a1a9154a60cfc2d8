"""The tables of an experiment file. Their defaults are the paper's scenario."""

import itertools
from typing import Annotated, Literal, get_args

from pydantic import Field, StrictBool, StrictStr

from ...core import Method, Scheme
from ...core.estimation.sampling import Sampling
from ...core.modem import Format
from ...core.modem.code import LEAST_BITS, MOST_BITS, Code, Modulation, Noise
from ...core.modem.stream import schedule
from ...core.outage.parameters import FRAME_RANGE_S, MOST_FRAME_BITS, MOST_ROUNDS
from ...errors import InputError
from .channel import ChannelTable
from .own import built_in_or_offered
from .physical import LinkTable
from .toml import BadKey, Table, choice, number, one_or_many, quantity, whole

MAX_PACKETS = 1_000_000_000
MAX_POINTS = 2000
# The keys whose own tables hold a list
OWN_LISTS = (
    "channel.snr_db",
    "harq.scheme",
    "harq.rounds",
    "harq.rate",
    "harq.round_interval",
    "power.method",
)


class CodeTable(Table):
    bits: Annotated[int, whole(LEAST_BITS, MOST_BITS)] = Field(
        default=1024, description="Bits into the encoder, the CRC's 24 among them."
    )
    modulation: Annotated[Modulation, choice(*get_args(Modulation))] = Field(
        default="auto", description="auto takes the fewest levels whose code rate is at most 3/4."
    )
    symbol_rate_hz: Annotated[float, quantity("Hz", 1, 1e11)] = Field(
        default=1e6, description="Symbols a second at the modulator."
    )
    noise: Annotated[Noise, choice(*get_args(Noise))] = Field(
        default="added",
        description="added adds noise to each capture to reach the SNR. bench adds none, and "
        "attenuates the light until the bench's own noise gives that SNR.",
    )
    codec: Annotated[Literal["ldpc"], built_in_or_offered("code.codec", "ldpc")] = Field(
        default="ldpc", description="The error-correcting code: 5G NR LDPC, or a plug-in's."
    )

    @property
    def code(self) -> Code:
        return Code(self.bits, self.modulation, self.symbol_rate_hz, noise=self.noise)


_Power = Annotated[float, quantity("W", 1e-9, 1000)]
ReceiverName = Literal["information", "ldpc"]
Timing = Literal["stretched", "real"]


class HarqTable(Table):
    scheme: Annotated[tuple[Scheme, ...], one_or_many(choice(*get_args(Scheme)))] = Field(
        default=("cc",),
        description="cc: Chase combining. ir: incremental redundancy. arq: no combining.",
    )
    rounds: Annotated[tuple[int, ...], one_or_many(whole(1, MOST_ROUNDS))] = Field(
        default=(4,), description="The most transmissions of one packet, J."
    )
    rate: Annotated[tuple[float, ...], one_or_many(number(0.001, 30))] = Field(
        default=(2.0,), description="Rate R, in bits per channel use."
    )
    receiver: Annotated[
        ReceiverName, built_in_or_offered("harq.receiver", *get_args(ReceiverName))
    ] = Field(
        default="information",
        description="information judges a power reading by a formula. ldpc sends and decodes bits.",
    )
    round_interval_s: Annotated[tuple[float, ...] | None, one_or_many(quantity("s", 0, 1e6))] = (
        Field(default=None, description="From one round to the next, for time-correlated fading.")
    )
    ack_loss: Annotated[float, number(0, 1)] = Field(
        default=0.0,
        description="The chance that an ACK is lost, which costs a needless round. At 1, every "
        "round is sent.",
    )
    frame_time_s: Annotated[float | None, quantity("s", *FRAME_RANGE_S)] = Field(
        default=None,
        description="How long a round lasts, for latency and goodput. A code has its own.",
    )
    frame_bits: Annotated[int | None, whole(1, MOST_FRAME_BITS)] = Field(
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
        description="The budget P0 for the sum over a packet's rounds, averaged over packets.",
    )
    peak_w: _Power = Field(default=0.35, description="Highest power of any round, Pmax.")
    levels_w: Annotated[
        tuple[float, ...] | None, one_or_many(quantity("W", 0, 1000), distinct=False)
    ] = Field(default=None, description='The power of each round, for method "fixed".')
    target_outage: Annotated[float | None, number(1e-30, 0.999999)] = Field(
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
        if len(self.levels_w) > MOST_ROUNDS:
            raise BadKey("levels", f"expected at most {MOST_ROUNDS}, one a round")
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
    packets: Annotated[int, whole(1, MAX_PACKETS)] = Field(
        default=2000, description="Packets for each point; the cap when a precision is set."
    )
    sampling: Annotated[Sampling, choice(*get_args(Sampling))] = Field(
        default="stratified",
        description="adaptive plays fades where NACKs turn to ACKs, stratified at every depth, and "
        "plain as the channel gives them.",
    )
    timing: Annotated[Timing, choice(*get_args(Timing))] = Field(
        default="stretched",
        description="stretched holds each fade for its round. real sends coded rounds at their "
        "true interval, through fades that move with the clock.",
    )
    precision_percent: Annotated[float | None, quantity("%", 0.1, 50)] = Field(
        default=None, description="End a point once every interval is this narrow."
    )
    seed: Annotated[int | None, whole(0, 2**63 - 1)] = Field(
        default=None, description="Fixes the fades. Drawn and recorded when absent."
    )
    notes: StrictStr = Field(default="", description="The operator's notes, kept with the run.")
    keep_bytes: Annotated[float | None, quantity("B", 1e5, 1e12)] = Field(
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
        default=None, description="The mean power at the modem under test."
    )
    duration_s: Annotated[float, quantity("s", 0.01, 86400)] = Field(
        default=60.0, description="How long each point's frames are counted."
    )
    sensitivity_w: Annotated[float | None, _Received] = Field(
        default=None,
        description="The least power at which the modem works. Theory is the time below it.",
    )
    relock_s: Annotated[float | None, quantity("s", 0, 3600)] = Field(
        default=None,
        description="The modem's time to lock again, which the loss's interval allows for.",
    )
    settle_s: Annotated[float, quantity("s", 0, 3600)] = Field(
        default=0.5, description="The modem's time to lock before each count."
    )
    bitrate_bps: Annotated[float, quantity("bit/s", 1e3, 1e11)] = Field(
        default=1e7, description="Of iperf3's datagrams."
    )
    datagram_bytes: Annotated[float, quantity("B", 16, 65507)] = Field(
        default=1250.0, description="The size of each of iperf3's datagrams."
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
