"""An oscilloscope and a generator to start from. Put your instrument's commands in their place.

As they stand, they work the simulated instruments of `fsoharq sim --generator keysight-33500b`.
"""

from typing import ClassVar

from fsoharq.drivers.plugin import (
    CENTRE_DIVISIONS,
    FLAG,
    INTEGER,
    NUMBER,
    Option,
    Refused,
    Scaling,
    Scope,
    ScpiDriver,
    WaveformLimits,
    is_on,
    put,
    real,
    round_to_step,
)


class TemplateScope(Scope):
    description = "A template for an oscilloscope"
    models = r"Keysight[^,]*,DSO-X 3024T"
    most_points = 1_000_000

    def settings(self, channel):
        """Each of these is sent once, and read back."""
        node = f":CHAN{channel}"
        inlet = {f"{node}:DISP": 1, f"{node}:PROB": 1, f"{node}:COUP": "DC", f"{node}:INV": 0}
        codes = {":WAV:SOUR": f"CHAN{channel}", ":WAV:FORM": "BYTE", ":WAV:UNS": 1}
        return inlet | codes | {":ACQ:TYPE": "NORM", ":WAV:POIN:MODE": "MAX"}

    def window(self, division_s):
        self.points = 1000
        return {":TIM:SCAL": division_s}

    def recording(self, duration_s, interval_s):
        division_s = round_to_step(1.03 * duration_s / 10, up=True)
        self.points = min(max(round(10 * division_s / interval_s), 1000), self.most_points)
        return {":TIM:SCAL": division_s}

    def vertical(self, channel, scale_v):
        node = f":CHAN{channel}"
        return {f"{node}:SCAL": scale_v, f"{node}:OFFS": CENTRE_DIVISIONS * scale_v}

    def acquire(self, channel):
        self.send(":SING")
        self.await_trace(self.busy)
        (preamble,) = self.query(f":WAV:POIN {self.points};:WAV:PRE?", r"[-+.,\dE]+")
        interval_s, _, _, step_v, centre_v, middle = map(self.number, preamble.split(",")[4:])
        return Scaling(step_v, centre_v - middle * step_v, interval_s)

    def busy(self):
        """Steady light has no edge, so the trigger is forced."""
        return bool(int(self.query(":OPER:COND?;:TRIG:FORC", INTEGER)[0]) & 8)

    def fetch(self, count):
        return self.block(":WAV:DATA?")


class TemplateGenerator(ScpiDriver):
    role = "generator"
    description = "A template for a generator"
    models = r"(Keysight|Agilent)[^,]*,335\d\dB"
    known_options: ClassVar[dict[str, Option]] = {
        "min_voltage": real(0.0, -10, 10),
        "max_voltage": real(1.0, -10, 10),
    }

    def configure(self):
        # A little inside the bench file's limits, which a rounded level must not pass.
        self.span_v = (self.options["min_voltage"] + 0.002, self.options["max_voltage"] - 0.002)
        self.holding_v = self.state = None

    def prepare(self):
        self.switch_off()
        self.query("*RST;:OUTP:LOAD INF;:FUNC DC")
        # A change of range would interrupt the output, so keep the one that the span needs.
        self.query(f":VOLT:OFFS {max(self.span_v, key=abs):.4f};:VOLT:RANG:AUTO 0")
        put(self, ":FORM:BORD", "SWAP")
        put(self, ":FUNC:ARB:FILT", "OFF")

    def switch_off(self):
        self.holding_v = self.state = None
        if is_on(self.query(":OUTP 0;:OUTP?", FLAG)[0]):
            raise self.fault("its output is still on")

    def hold(self, volts):
        self.require_within(volts, volts)
        self.give(f":FUNC DC;:VOLT:OFFS {volts:.4f}", "DC", volts)
        self.holding_v = round(volts, 4)

    def waveform_limits(self):
        return WaveformLimits(memory=1_000_000, least_points=8, block_points=128, most_rate_hz=6e7)

    def load(self, waveforms_v, rate_hz):
        for each in waveforms_v:
            self.require_within(each.min(), each.max())
        self.switch_off()
        self.query(":FUNC DC;:DATA:VOL:CLE")
        low_v, high_v = self.span_v
        for index, volts in enumerate(waveforms_v):
            codes = (2 * (volts - low_v) / (high_v - low_v) - 1) * 32767
            self.upload(f":DATA:ARB:DAC W{index},", codes.round().astype("<i2").tobytes())
        self.rate_hz = rate_hz

    def play(self, index):
        low_v, high_v = self.span_v
        middle_v = (low_v + high_v) / 2
        choice = f":FUNC DC;:FUNC:ARB W{index};:FUNC:ARB:SRAT {self.rate_hz:.12g}"
        levels = f":VOLT:OFFS {middle_v:.4f};:VOLT {high_v - low_v:.4f}"
        self.give(f"{choice};{levels};:FUNC ARB", "ARB", middle_v)

    def give(self, commands, function, offset_v):
        self.holding_v, self.state = None, (function, offset_v)
        self.query(f"{commands};:OUTP 1")
        self.confirm()

    def confirm(self):
        if self.state:
            function, offset_v = self.state
            _, _, offset = self.query(":OUTP?;:FUNC?;:VOLT:OFFS?", r"\+?1", function, NUMBER)
            self.expect("the voltage", offset_v, offset, 0.001, "V")

    def require_within(self, low_v, high_v):
        if not self.span_v[0] - 1e-9 <= low_v <= high_v <= self.span_v[1] + 1e-9:
            raise Refused(f"The generator may give {self.span_v} V, not {low_v} to {high_v} V.")
