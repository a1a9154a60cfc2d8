"""A sentence for each choice that a form offers, by its key. "" is for a field with none."""

from ...testbed.settings.own import KINDS, offered

MEANINGS: dict[str, dict[str, str]] = {
    "harq.scheme": {
        "cc": "Chase combining: the packet is repeated, and the receiver adds the copies up.",
        "ir": "Incremental redundancy: each round sends new parity bits of the packet.",
        "arq": "Plain ARQ: the packet is repeated, and the receiver tries each copy alone.",
    },
    "harq.receiver": {
        "information": "No bits are sent: a round succeeds if the measured light could carry them.",
        "ldpc": "Real packets are sent on the light and decoded. It needs an oscilloscope.",
    },
    "power.method": {
        "sca": "The paper's method: it optimises a high-SNR approximation of the outage.",
        "exact": "The powers with the least outage, by the exact theory.",
        "throughput": "The powers with the most throughput, by the exact theory.",
        "equal": "The paper's baseline: the budget P0 is split evenly among the rounds.",
        "constant": "One power for every round, as high as the budget allows.",
        "fixed": "The powers that you type under Levels, one for each round.",
        "coded": "The powers with the least outage for the real code and modulation.",
        "feedback": "The receiver reports its SNR, and each round sends only what is lacking.",
    },
    "power.average": {
        "": "For a packet's rounds added up, so it may be above the laser's limit for one round."
    },
    "run.sampling": {
        "adaptive": "Importance sampling near the fade where decoding fails. It is the quickest.",
        "stratified": "Fades of every depth are played, and weighted by their probability.",
        "plain": "Fades come as often as in nature, so a rare outage needs very many packets.",
    },
    "run.timing": {
        "stretched": "The bench holds each fade until its round is done. It reaches rare outages.",
        "real": "Rounds go out at their true interval, while the fades run against the clock.",
    },
    "code.codec": {"ldpc": "The LDPC code of 5G NR."},
    "code.noise": {
        "added": "Software adds noise to each capture, to give the experiment's SNR.",
        "bench": "The light is dimmed until the bench's own noise gives the experiment's SNR.",
    },
    "channel.model": {
        "gamma-gamma": "The paper's model, for weak to strong turbulence.",
        "lognormal": "The usual model for weak turbulence.",
        "exponentiated-weibull": "A model that suits a large aperture, which averages the fades.",
        "fisher-snedecor": "A model for weak to strong turbulence, with more bright peaks.",
        "recording": "The fades of a recorded file, with no model.",
        "recording-tail": "A recorded file's fades, extended by a power law below its deepest.",
    },
}


def meanings_of(key: str) -> dict[str, str]:
    """The sentences for a key's choices, including plug-ins, which are not imported for this."""
    built_in = MEANINGS.get(key, {})
    frames = " Give Bits to send it frames." if key == "harq.receiver" else ""
    plugged = {
        name: f"A {KINDS[key][0]} from an installed plug-in.{frames}"
        for name in offered(key)
        if name not in built_in
    }
    return built_in | plugged
