"""The paper's fade: Gamma-Gamma turbulence with pointing error."""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ..checks import Floats
from .mellin import tabulate
from .model import Fading, Model, RandomState, Size
from .table import Table

__all__ = ["Channel", "Fading", "RandomState", "Size"]


@dataclass(frozen=True)
class Channel(Model):
    """z = X·Y·U^(1/ξ²): X and Y are unit-mean Gamma variables of shapes α and β, U is uniform.

    F(z) = ξ²/(Γ(α)Γ(β)) · G^{3,1}_{2,4}[αβz | 1, ξ²+1; ξ², α, β, 0]. `xi = math.inf` means no
    pointing error. One of α and β may be infinite too: its variable is then 1.
    """

    alpha: float
    beta: float
    xi: float = math.inf

    def __post_init__(self) -> None:
        self._check("alpha", inf=True)
        self._check("beta", inf=True)
        self._check("xi", high=math.inf)
        if not self.shapes:
            raise InputError("alpha and beta cannot both be infinite: that leaves no turbulence.")

    @property
    def shapes(self) -> tuple[float, ...]:
        """Those of α and β that are finite."""
        return tuple(filter(math.isfinite, (self.alpha, self.beta)))

    @property
    def _table(self) -> Table:
        return tabulate(self.shapes, self.xi)

    def _turbulence(self, generator: np.random.Generator, size: Size) -> Floats:
        return np.asarray(math.prod(generator.gamma(k, 1 / k, size) for k in self.shapes))
