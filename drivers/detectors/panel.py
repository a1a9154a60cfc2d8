"""An oscilloscope's settings: each is sent once, and read back as strictly as it matters."""

from typing import ClassVar

from ..readback import Settings, Value, put, same, try_setting
from ..scpi import NUMBER, ScpiDriver

_NEAREST_STEP = 0.6  # of the value asked for: a knob's next position lies within this


class Panel(ScpiDriver):
    """A setting must read back as it was sent, unless the end of its header is listed here."""

    wishes: ClassVar[tuple[str, ...]] = ()
    """Settings that make no number wrong, and that a model may lack or overrule."""
    stepped: ClassVar[tuple[str, ...]] = (":TIM:SCAL", ":ACQ:MDEP", ":HOR:SCA", ":HOR:RECO")
    """Settings for which a model takes a value of its own nearby. Each trace says what it got."""

    def configure(self) -> None:
        self._held: Settings = {}

    def apply(self, settings: Settings) -> None:
        """Send each setting that the scope is not known to have."""
        for header, value in settings.items():
            if self._held.get(header) != value:
                self.forget(header)
                self.put(header, value)
                self._held[header] = value

    def put(self, header: str, value: Value) -> None:
        if header.endswith(self.wishes):
            try_setting(self, header, value)
        elif header.endswith(self.stepped):
            put(self, header, value, _NEAREST_STEP)
        elif isinstance(value, int):  # a flag, or a place in the record
            put(self, header, value, 0)
        else:
            put(self, header, value)

    def holds(self, settings: Settings) -> bool:
        """Whether these numbers still read back."""
        return all(same(settings[key], self.query(f"{key}?", NUMBER)[0]) for key in settings)

    def forget(self, *headers: str) -> None:
        for header in headers:
            self._held.pop(header, None)

    def upset(self, problem: str) -> Exception:
        """A fault that a turned knob would explain, so every setting is sent again."""
        self._held = {}
        return self.fault(problem)
