"""Regions of an image are packed onto one page and put back without loss."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from casa_hyperairi.engine.terms.atlas import TILE, Atlas, tile_totals, tiles_of


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(1, 200), st.integers(1, 200), st.floats(0, 0.3), st.integers(0, 99))
def test_every_chosen_pixel_comes_back_and_no_other_is_made_up(nx, ny, share, seed):
    rng = np.random.default_rng(seed)
    image, tiles = 1 + rng.random((nx, ny)), rng.random(tiles_of((nx, ny))) < share
    atlas = Atlas(tiles, image.shape)
    page = atlas.pack(image)
    back = atlas.unpack(page)
    chosen = np.kron(tiles, np.ones((TILE, TILE), bool))[:nx, :ny]
    assert page.shape == atlas.page
    assert (back[chosen] == image[chosen]).all()
    assert ((back == image) | (back == 0)).all()
    assert np.count_nonzero(page) == np.count_nonzero(back) == np.count_nonzero(back[atlas.bounds])
    assert atlas.empty == (not tiles.any())


def test_the_page_is_little_larger_than_what_is_on_it():
    tiles = np.zeros((100, 100), bool)
    tiles[::9, ::7] = tiles[20:32, 50:60] = True
    atlas = Atlas(tiles, (800, 800))
    assert np.prod(atlas.page) < 2 * tiles.sum() * TILE**2


def test_tiles_at_the_far_edges_hold_fewer_pixels():
    assert tile_totals(np.ones((10, 17))).tolist() == [[64, 64, 8], [16, 16, 2]]
