import itertools

import numpy as np
import pytest

from sdpgym.model import Between, Menu, OneOf
from sdpgym.model.options import combinations


@pytest.mark.parametrize("size", [7, 1500])
def test_masks_repairs_and_listing_agree(size):
    rng = np.random.default_rng(size)
    low, high = np.sort(rng.integers(size, size=(2, 6)), axis=0)
    marks = rng.random((4, 7)) < 0.4
    marks[:, 3] = True
    menu, row = Menu(marks), rng.integers(4, size=6)
    batch = Between(low, high), OneOf(menu, row)
    rows, parts = combinations(batch, 6)
    for k in range(6):
        singles = Between(int(low[k]), int(high[k])), OneOf(menu, int(row[k]))
        allowed = [list(range(low[k], high[k] + 1)), np.flatnonzero(marks[row[k]]).tolist()]
        listed = np.transpose(parts)[rows == k].tolist()
        assert listed == [list(pair) for pair in itertools.product(*allowed)]
        for one, many, values, width in zip(singles, batch, allowed, (size, 7), strict=True):
            assert np.flatnonzero(one.mask(width)).tolist() == values
            assert np.flatnonzero(many.mask(width)[k]).tolist() == values
            for wish in rng.integers(width, size=10).tolist():
                nearest = min(values, key=lambda value: abs(value - wish))
                assert one.repair(wish) == many.repair(np.full(6, wish))[k] == nearest
