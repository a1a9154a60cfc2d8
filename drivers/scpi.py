"""The base of drivers for SCPI instruments, and the forms of their replies."""

import re
from functools import cache

from .base import Driver
from .roles import Identity

_NOT_FINITE = r"(?i:[+-]?(?:inf(?:inity)?|nan))"
NUMBER = rf"[+-]?(?:\d+\.?\d*|\.\d+)(?:[Ee][+-]?\d+)?|{_NOT_FINITE}"
SCIENTIFIC = rf"[+-]?\d+(?:\.\d+)?(?:[Ee][+-]?\d{{2,3}})?|{_NOT_FINITE}"
"""A number whose exponent has two digits or three, so one that has lost a digit is refused."""
INTEGER = r"[+-]?\d+"
FLAG = r"\+?[01]"
WORD = r"[A-Za-z]\w*"
ERROR = r'\+?0, ?"(?i:no errors?\.?)?"|[+-]?[1-9]\d*, ?"[ -~]*"'

_IDENTITY = re.compile(r'[A-Za-z][^",;]*(,[^",;]*){2}(,[^"]*)?|[A-Za-z]+( [\w.-]+){3,}')


@cache
def form(*fields: str) -> re.Pattern[str]:
    """The reply to a chain of queries, with one group a field."""
    return re.compile("; ?".join(f"({field})" for field in fields), re.ASCII)


def is_on(flag: str) -> bool:
    return flag[-1] == "1"


class ScpiDriver(Driver):
    models: str
    """A regular expression for the start of "maker,model", in any case."""
    error_query = ":SYST:ERR?"
    error_form = ERROR
    reply_form = staticmethod(form)
    chains = True
    """False for an instrument that takes one command a message."""

    def query(self, message: str, *fields: str) -> tuple[str, ...]:
        """Send a chain, and return its replies, which must have the forms in `fields`.

        The error query goes last. That finds a rejected command in the same exchange, and gives
        the reply an end of known form, so that a cut reply cannot pass for a value.
        """
        replies = self.query_with_error(message, *fields)
        self.check_error(replies[-1], message)
        return replies[:-1]

    def query_with_error(self, message: str, *fields: str) -> tuple[str, ...]:
        """As `query`, but the last reply is the error query's, unchecked."""
        chain = f"{message};{self.error_query}"
        if self.chains:
            return self.exchange(chain, self.reply_form(*fields, self.error_form))
        forms = map(self.reply_form, [*fields, self.error_form])
        replies: tuple[str, ...] = ()
        for command in chain.split(";"):
            if "?" in command:
                replies += self.exchange(command, next(forms))
            else:
                self.send(command)
        return replies

    def check_error(self, error: str, message: str) -> None:
        if int(error.partition(",")[0]):
            raise self.fault(f"reports the error {error} after {message}")

    def is_identity(self, reply: str) -> bool:
        return _IDENTITY.fullmatch(reply) is not None

    def parse_identity(self, introduction: str) -> Identity:
        maker, model, serial, firmware = (
            part.strip() for part in [*introduction.split(",", 3), "", "", ""][:4]
        )
        if not re.match(self.models, f"{maker},{model}", re.IGNORECASE):
            raise self.stranger(introduction)
        return Identity(maker, model, serial, firmware)

    def clear_errors(self) -> None:
        self.send("*CLS")
