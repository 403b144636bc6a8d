import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sqmc_jax.qmc import hilbert_decode, hilbert_encode

pytestmark = pytest.mark.as_for_users


def as_integer(words):
    return sum(int(word) << 32 * k for k, word in enumerate(np.asarray(words)[::-1]))


@pytest.mark.parametrize(("dim", "bits"), [(1, 5), (2, 4), (3, 2), (5, 2)])
def test_the_curve_visits_every_cell_by_unit_steps(dim, bits):
    index = np.arange(2 ** (dim * bits))[:, None]
    cells = np.asarray(hilbert_decode(index, dim, bits), int)
    assert len(np.unique(cells, axis=0)) == len(index)
    assert (np.abs(np.diff(cells, axis=0)).sum(axis=1) == 1).all()
    np.testing.assert_array_equal(hilbert_encode(cells, bits), index)


@pytest.mark.parametrize(("dim", "bits"), [(3, 32), (40, 3)])
@given(st.randoms())
def test_long_indices_are_inverted_and_adjacent(dim, bits, random):
    start, n_words = random.randrange(2 ** (dim * bits) - 1), -(-dim * bits // 32)
    words = [[(i >> 32 * k) % 2**32 for k in reversed(range(n_words))] for i in (start, start + 1)]
    cells = np.asarray(hilbert_decode(words, dim, bits), np.int64)
    assert np.abs(cells[0] - cells[1]).sum() == 1
    np.testing.assert_array_equal(hilbert_encode(cells, bits), words)


def test_bad_cells_are_refused():
    with pytest.raises(ValueError, match="cells must lie between"):
        hilbert_encode([[4, 0]], 2)
    with pytest.raises(TypeError, match="integers"):
        hilbert_encode([[0.5, 0.1]], 2)
    with pytest.raises(ValueError, match="2 word"):
        hilbert_decode([[1]], 5, 8)
