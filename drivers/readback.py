"""One plain setting of a SCPI instrument, sent and read back."""

import re

from .scpi import NUMBER, WORD, ScpiDriver

Value = str | float
Settings = dict[str, Value]

_FLAGS = {"OFF": "0", "ON": "1"}
_ROUNDING = 1e-12  # A zero may come back as what is left of a sum.


def put(driver: ScpiDriver, header: str, value: Value, tolerance: float = 0.03) -> None:
    """Raise unless the setting reads back, a number within this share of itself."""
    text = _text(value)
    (reply,) = driver.query(f"{header} {text};{header}?", f"{NUMBER}|{WORD}")
    if not same(value, reply, tolerance):
        raise driver.fault(f"{header} reads back as {reply}, not the {text} set")


def try_setting(driver: ScpiDriver, header: str, value: Value) -> bool:
    """Send a setting that some models or firmware lack, and say whether it was taken.

    The command goes alone, since an unknown query gets no reply, and an unknown command
    may take the rest of its message with it.
    """
    driver.send(f"{header} {_text(value)}")
    return not driver.refused()


def put_if_known(driver: ScpiDriver, header: str, value: Value) -> None:
    """As `put`, on a model that has the setting."""
    if try_setting(driver, header, value):
        put(driver, header, value)


def _text(value: Value) -> str:
    return value if isinstance(value, str) else f"{value:.8g}"


def same(value: Value, reply: str, tolerance: float = 0.03) -> bool:
    if isinstance(value, str):  # a short form may come back in its long form
        return reply.upper().replace("CHANNEL", "CHAN").startswith(value)
    reply, most = _FLAGS.get(reply.upper(), reply), tolerance * abs(value) + _ROUNDING
    return bool(re.fullmatch(NUMBER, reply)) and abs(float(reply) - value) <= most
