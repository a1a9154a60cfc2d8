import math

import numpy as np
import pytest
from scipy import stats

from fsoharq.core import Channel, Lognormal
from fsoharq.core.outage.process import smooth_fades
from fsoharq.errors import InputError

SAMPLES = 1_000_000
# Two real ground links: scintillation index, coherence time, and fades a second below the 10%,
# 1% and 0.1% levels.
LINKS = [(0.06, 4.1e-3, (27, 3.7, 0.47)), (0.32, 13e-3, (21, 3.9, 0.67))]


def fades_a_second(played, level):
    below = played.in_order < np.quantile(played.in_order, level)
    return np.count_nonzero(below[1:] & ~below[:-1]) / (below.size * played.interval_s)


def coherence_time_s(played):
    centred = played.in_order - played.in_order.mean()
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred)) ** 2)
    return np.argmax(covariance < covariance[0] / math.e) * played.interval_s


@pytest.mark.parametrize(("index", "coherence_s", "rates"), LINKS)
def test_it_fades_as_often_as_real_links_do(index, coherence_s, rates):
    played = smooth_fades(Lognormal(math.sqrt(math.log1p(index))), coherence_s, SAMPLES, seed=1)
    assert coherence_time_s(played) == pytest.approx(coherence_s, rel=0.08)
    for level, real in zip((0.1, 0.01, 0.001), rates, strict=True):
        assert 1 / 1.5 < fades_a_second(played, level) / real < 1.5


def test_a_stated_quasi_frequency_gives_the_rate_of_rices_formula():
    played = smooth_fades(Channel(2.296, 1.822, 4), 0.01, SAMPLES, 2, quasi_frequency_hz=40)
    assert coherence_time_s(played) == pytest.approx(0.01, rel=0.08)
    for level in (0.5, 0.05):
        rice = 40 * math.exp(-(stats.norm.ppf(level) ** 2) / 2)
        assert fades_a_second(played, level) == pytest.approx(rice, rel=0.08)


def test_it_has_the_channels_distribution_repeats_by_seed_and_loops_without_a_step():
    channel = stats.gamma(2.5, scale=0.4)
    z, again, other = (smooth_fades(channel, 0.005, 20_000, seed).in_order for seed in (3, 3, 4))
    assert np.array_equal(z, again)
    assert not np.array_equal(z, other)
    for level in (0.5, 1e-2, 1e-3):
        assert np.mean(z <= channel.ppf(level)) == pytest.approx(level, rel=0.01)
    assert abs(math.log(z[0] / z[-1])) < np.abs(np.diff(np.log(z))).max()


def test_a_quasi_frequency_that_no_such_process_has_is_refused():
    with pytest.raises(InputError, match=r"too slow .* needs over 2\d"):
        smooth_fades(Lognormal(0.2), 0.01, 1000, 1, quasi_frequency_hz=5)
