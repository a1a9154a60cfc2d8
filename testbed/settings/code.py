"""An experiment's [code] table: the modem, for receiver = "ldpc"."""

from typing import Annotated, Literal, get_args

from pydantic import Field, PlainValidator

from ...core.modem.code import LEAST_BITS, MOST_BITS, Code, Modulation, Noise
from .own import built_in_or_offered
from .toml import Table, choice, quantity, whole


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
