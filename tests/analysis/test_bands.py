import tracemalloc

import numpy as np
import pytest

from pymc_pgas.analysis import bands


def blocks(count, width, positive=False):
    rng = np.random.default_rng(1)
    for _ in range(count // 4):
        block = rng.gumbel(np.linspace(-5, 5, width), 0.5, (4, width))
        yield np.exp(block) if positive else block


@pytest.mark.parametrize("positive", [False, True])
def test_histograms_agree_with_exact_quantiles(monkeypatch, positive):
    exact = bands.band(blocks(2000, 50, positive), 0.9, positive=positive)
    monkeypatch.setattr(bands, "HELD", 100)
    streamed = bands.band(blocks(2000, 50, positive), 0.9, positive=positive)
    np.testing.assert_allclose(streamed.mean, exact.mean)
    scale, sd = np.log if positive else np.asarray, 0.5 * np.pi / np.sqrt(6)
    # An interpolated quantile lies in the right bin, and a bin is a sixth of a deviation wide.
    np.testing.assert_allclose(scale(streamed[1:]), scale(exact[1:]), atol=sd / 6)
    assert abs(np.mean(scale(streamed[1:]) - scale(exact[1:]))) < sd / 60


def test_memory_does_not_grow_with_the_draws(monkeypatch):
    monkeypatch.setattr(bands, "HELD", 100)
    peaks = []
    for count in (40, 800):
        tracemalloc.start()
        bands.band(blocks(count, 5000), 0.95)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.05 * peaks[0]
