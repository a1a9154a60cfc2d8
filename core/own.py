"""A user's own receiver, policy and codec: what each must offer, and wrappers that check them.

Their theory is found beside that of the built-in ones, in `outage`. A user's channel becomes a
`Tabulated`.
"""

import inspect
import math
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from .checks import Floats
from .heartbeat import heartbeat

_CERTAIN_LLR = 20.0  # the log-likelihood ratio of a bit without noise
_VERSIONS = "decode_versions"  # the method that a codec needs for `ir`


class Observation(NamedTuple):
    """What the detector gave for one round.

    Attributes
    ----------
    reading
        In the detector's unit, with its dark level. Of a capture, the mean.
    samples, interval_s
        A capture, in volts, and the seconds between its samples. None and 0 for steady light.
    snr
        The round's own γ, linear, as the reading shows it.
    """

    reading: float
    samples: NDArray[np.float32] | None = None
    interval_s: float = 0.0
    snr: float = math.nan


class Receiver(Protocol):
    """A receiver of your own: any object with these two methods.

    It is told what the detector saw, and never the fade, the power or the message.
    """

    def start(self) -> None:
        """Forget the last packet."""

    def accepts(self, observation: Observation) -> bool:
        """Add a round to those before it.

        Parameters
        ----------
        observation
            What the detector gave. A zero-power round is not shown.

        Returns
        -------
        bool
            True for an ACK, which ends the packet.
        """


class PastRound(NamedTuple):
    """What the receiver fed back about one round.

    Attributes
    ----------
    power_w
        The power that the policy asked for, in watts.
    snr
        The round's own γ, linear, as the detector showed it. It is 0 in a zero-power round.
    ack
        Whether the packet was decoded.
    """

    power_w: float
    snr: float
    ack: bool


class Policy(Protocol):
    """A power policy of your own: any object with this one method.

    It may also have an attribute `highest_w`, in watts, as a promise to stay under the peak.
    Consent and the laser's current limit are then for that power.
    """

    def power(self, past: Sequence[PastRound]) -> float:
        """Choose the next round's power.

        Parameters
        ----------
        past
            This packet's rounds so far. It is empty at a new packet.

        Returns
        -------
        float
            Watts, from 0 to the peak. 0 sends nothing in this round.
        """


class Codec(Protocol):
    """A code of your own, made as `Codec(k, n)`: k bits in, the CRC among them, and n out a round.

    Each method is given one word. If it also takes rows of words, it is given those, which is
    quicker. For `ir` it needs one more, `decode_versions(llrs)`, from a dict of each redundancy
    version received so far (0, 2, 3, 1 in turn) and its n ratios, to the k bits.
    """

    def encode(self, bits: NDArray[np.uint8], rv: int = 0) -> ArrayLike:
        """Encode a word.

        Parameters
        ----------
        bits
            k zeros and ones.
        rv
            The redundancy version, from 0 to 3. Only `ir` asks for any but 0.

        Returns
        -------
        array_like
            n zeros and ones.
        """

    def decode(self, llr: Floats) -> ArrayLike:
        """Decode a word of redundancy version 0.

        Parameters
        ----------
        llr
            n log-likelihood ratios, ln(P0/P1).

        Returns
        -------
        array_like
            k zeros and ones.
        """


def name_of(given: object) -> str:
    """That of a class or a function, or of an object's class."""
    return str(getattr(given, "__name__", type(given).__name__))


def describe_error(error: BaseException) -> str:
    """An exception and where it came from, since the user is shown no traceback."""
    *_, (frame, line) = traceback.walk_tb(error.__traceback__)
    return f"{type(error).__name__}: {error} ({frame.f_code.co_filename}, line {line})"


def instance(kind: str, given: Any, argument: object) -> Any:
    """An object as it is, or one made from a class, which gets `argument` if it needs one."""
    if not isinstance(given, type):
        return given
    try:
        needs = any(
            each.default is each.empty and each.kind < each.VAR_POSITIONAL
            for each in inspect.signature(given).parameters.values()
        )
        return given(argument) if needs else given()
    except Exception as error:
        raise InputError(
            f"The {kind} {name_of(given)} could not be made: {describe_error(error)}."
        ) from error


@dataclass(frozen=True, eq=False)
class OwnReceiver:
    """The receiver that a user has `given`, every answer of which is checked.

    Theory asks its `model`: a copy, or the receiver's attribute `theory`. `steady` keeps that one's
    ACKs over the SNR, by the ratios of the rounds' powers. A stored run has only the name, and
    whether it was `modelled`.
    """

    name: str
    modelled: bool = False
    given: Any = field(default=None, repr=False)
    model: "OwnReceiver | None" = field(default=None, repr=False)
    round_s: float = 0.0  # that the model took to decide a round
    steady: dict[object, tuple[Floats, Floats]] = field(default_factory=dict, repr=False)

    def start(self) -> None:
        if self.given is None:
            raise InputError(f"This needs the receiver {self.name} itself; pass it as receiver=.")
        try:
            if hasattr(self.given, "start"):
                self.given.start()
        except Exception as error:
            raise InputError(f"The receiver {self.name} raised {describe_error(error)}.") from error

    def accepts(self, observation: Observation) -> bool:
        try:
            ack = self.given.accepts(observation)
        except Exception as error:
            raise InputError(f"The receiver {self.name} raised {describe_error(error)}.") from error
        if not (isinstance(ack, int | np.bool_ | np.integer) and ack in (0, 1)):
            raise InputError(f"The receiver {self.name} answered {ack!r}, and not True or False.")
        return bool(ack)

    def __getstate__(self) -> dict[str, Any]:
        # Another process may not have the user's code.
        return vars(self) | {"given": None, "model": None}


@dataclass(frozen=True)
class OwnCodec:
    """What makes a `Codec` from k and n. A stored run has only its name.

    Codes and error curves are cached under this object. The user may edit the class between two
    plans, so no two wrappings of it are equal.
    """

    name: str
    make: Callable[[int, int], Any] | None = field(default=None, repr=False, compare=False)
    identity: object = field(default=None, repr=False, init=False)

    def __post_init__(self) -> None:
        if self.make is not None:
            object.__setattr__(self, "identity", object())

    def __getstate__(self) -> dict[str, Any]:
        return vars(OwnCodec(self.name))  # Another process may not have the user's code.


class CheckedCodec:
    """A user's code with the methods of `Ldpc`. It is tried out once, and every answer checked."""

    def __init__(self, codec: OwnCodec, k: int, n: int) -> None:
        self._name, self.k, self.n = f"{codec.name}({k}, {n})", k, n
        if codec.make is None:
            raise InputError(f"This needs the codec {codec.name} itself; pass it as codec=.")
        try:
            self._code = codec.make(k, n)
        except Exception as error:
            raise InputError(
                f"The codec {self._name} could not be made: {describe_error(error)}."
            ) from error
        self.incremental = hasattr(self._code, _VERSIONS)
        self._rows: set[str] = set()  # the methods that take many words at once
        words = np.random.default_rng(0).integers(0, 2, (3, k), np.uint8)
        sent = self._tried("encode", lambda: self.encode(words))
        llr = _CERTAIN_LLR * (1 - 2.0 * sent)
        decoded = [self._tried("decode", lambda: self._ask("decode", k, llr))]
        if self.incremental:
            decoded += [self._tried(_VERSIONS, lambda: self._ask(_VERSIONS, k, {0: llr}))]
        if (np.array(decoded) != words).any():
            raise InputError(
                f"The codec {self._name} does not decode its own word without noise. A ratio is "
                "ln(P0/P1), so it is positive for a 0."
            )

    def encode(self, bits: ArrayLike, rv: int = 0) -> NDArray[np.uint8]:
        more = (rv,) if rv and self.incremental else ()
        return self._ask("encode", self.n, np.asarray(bits, np.uint8), *more)

    def decode_versions(
        self, llrs: Mapping[int, Floats]
    ) -> tuple[NDArray[np.uint8], NDArray[np.intp]]:
        if self.incremental and set(llrs) != {0}:
            bits = self._ask(_VERSIONS, self.k, dict(llrs))
        else:  # Noise can make a frame read as a version that was never sent.
            bits = self._ask("decode", self.k, llrs.get(0, 0 * next(iter(llrs.values()))))
        return bits, np.zeros(bits.shape[:-1], np.intp)

    def _tried(self, method: str, call: Callable[[], NDArray[np.uint8]]) -> NDArray[np.uint8]:
        """Its answer word by word. Rows are used from now on if they give the same."""
        singly = call()
        self._rows.add(method)
        try:
            same = np.array_equal(call(), singly)
        except InputError:
            same = False
        if not same:
            self._rows.remove(method)
        return singly

    def _ask(self, method: str, count: int, given: Any, *more: int) -> NDArray[np.uint8]:
        """Call a method on words, or on a dict of them by version. Each must give `count` bits."""
        parts = given if isinstance(given, dict) else {None: given}
        batch = next(iter(parts.values())).shape[:-1]
        # Copies, since a decoder may well work in place.
        rows = {key: each.reshape(-1, each.shape[-1]).copy() for key, each in parts.items()}
        size = int(np.prod(batch))
        answers = []
        for at in [slice(None)] if method in self._rows else range(size):
            heartbeat()
            part = {key: each[at] for key, each in rows.items()}
            try:
                answer = getattr(self._code, method)(part.get(None, part), *more)
                if method == _VERSIONS and isinstance(answer, tuple) and len(answer) == 2:
                    answer = answer[0]  # with its iterations, as `Ldpc` gives them
                answers.append(np.asarray(answer, float).ravel())
            except Exception as error:
                raise InputError(
                    f"The codec {self._name} raised {describe_error(error)}."
                ) from error
            wanted = count * (size if method in self._rows else 1)
            if answers[-1].size != wanted or not np.isin(answers[-1], (0, 1)).all():
                raise InputError(
                    f"{self._name}.{method} must give {count} zeros and ones for a word, but gave "
                    f"{answers[-1].size} values that begin {answers[-1][:4].tolist()}."
                )
        return np.concatenate(answers).astype(np.uint8).reshape(*batch, count)
