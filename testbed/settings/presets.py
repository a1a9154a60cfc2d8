"""Ready experiments: the paper's scenarios and figures. examples/ holds the sweeps as files."""

_STRONG = "alpha = 2.064\nbeta = 1.342\n"
_ADAPTIVE = '[run]\nsampling = "adaptive"\nprecision = "5%"\n'
_FIG2 = """\
# The paper's Fig. 2: outage against SNR, with every round at the peak.
[channel]
{channel}snr_db = [40, 50, 60, 70, 80, 90]

[harq]
scheme = ["cc", "ir"]

[power]
method = "fixed"
average = "1.4 W"  # this figure has no budget
levels = ["350 mW", "350 mW", "350 mW", "350 mW"]

[run]
sampling = "adaptive"
precision = "10%"
"""

PRESETS = {
    "Moderate turbulence": _ADAPTIVE,
    "Strong turbulence": f"[channel]\n{_STRONG}\n{_ADAPTIVE}",
    "Outage against SNR, moderate": _FIG2.format(channel=""),
    "Outage against SNR, strong": _FIG2.format(channel=_STRONG),
    "Outage against rate": """\
# The paper's Fig. 3: outage against rate at 60 dB, with the exact optimum added.
[harq]
scheme = ["cc", "ir"]
rate = [0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4]

[power]
method = ["equal", "sca", "exact"]

[run]
sampling = "adaptive"
precision = "10%"
""",
    "Throughput against rate": """\
# The paper's Fig. 4: throughput against rate at 30 dB, with the exact optimum added.
[channel]
snr_db = 30

[harq]
scheme = ["cc", "ir"]
rate = [0.05, 0.1, 0.2, 0.4, 0.6, 1]

[power]
method = ["equal", "sca", "throughput"]

[run]
sampling = "adaptive"
packets = 200
""",
    "Four methods compared": """\
# What optimising the powers gains, over two baselines.
[channel]
snr_db = [55, 60, 65, 70, 75]

[power]
method = ["equal", "constant", "sca", "exact"]

[run]
sampling = "adaptive"
precision = "10%"
""",
    "ARQ, HARQ and feedback": """\
# Plain ARQ, Chase combining and incremental redundancy, with ACKs alone and with SNR feedback.
[channel]
snr_db = [50, 60, 70]

[harq]
scheme = ["arq", "cc", "ir"]

[power]
method = ["exact", "feedback"]

[run]
packets = 600
""",
    "Real packets: NR LDPC": """\
# Real packets: 5G NR LDPC on PAM, from a generator to an oscilloscope.
# The paper's powers beside those that are best for this modem.
[channel]
snr_db = 60

[harq]
receiver = "ldpc"
scheme = "cc"
rate = 2

[code]
bits = 1024
modulation = "auto"
symbol_rate = "1 MHz"

[power]
method = ["sca", "coded"]

[run]
sampling = "adaptive"
precision = "15%"
keep_captures = "20 MB"
""",
    "Against the wait between rounds": """\
# Outage and delay against the wait between rounds, with the powers made for each wait
# beside the paper's, which assume that one fade lasts for all the rounds.
[channel]
snr_db = 60
coherence_time = "4 ms"

[harq]
round_interval = ["0 ms", "1 ms", "4 ms", "16 ms"]

[power]
method = ["sca", "exact"]

[run]
sampling = "adaptive"
precision = "20%"
packets = 5000
""",
    "Real timing": """\
# Coded packets in real time: each packet's rounds at their true interval, through correlated fades.
# The longer the wait, the less a round's fade has to do with the last one's.
[channel]
snr_db = 42
coherence_time = "10 ms"

[harq]
receiver = "ldpc"
rate = 1
round_interval = ["2 ms", "8 ms", "32 ms"]

[power]
method = "fixed"
levels = ["100 mW", "200 mW"]

[run]
timing = "real"
packets = 3000
keep_captures = "5 MB"
""",
    "Least power for an outage": f"""\
[channel]
snr_db = [75, 80, 85]

[power]
target_outage = 1e-3

{_ADAPTIVE}""",
    "A satellite pass": """\
[link]
altitude = "500 km"
elevation = [20, 30, 45, 90]
aperture = "5 cm"

[channel]
snr_db = 60  # at the zenith
xi = 1

[harq]
scheme = "ir"
frame_time = "10 us"
frame_bits = 8192

[power]
method = "constant"
""",
    "A modem's frame loss": """\
[channel]
model = "lognormal"
sigma = 0.6
coherence_time = "10 ms"

[playback]
received = ["-20 dBm", "-23 dBm", "-26 dBm"]
duration = "10 s"
sensitivity = "-28 dBm"
""",
}
