"""The work on groups of patches, in two and three dimensions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpidict.tasks.denoise.blocks.tiling import TileSize, Tiling
from mpidict.tasks.denoise.filters.filter import cells, search_window
from mpidict.tasks.denoise.filters.groups import Groups
from mpidict.tasks.denoise.filters.pyramid import halved, with_low_frequencies


def groups_of(image, cell, size, members, radius=12):
    region = search_window(cell, size, radius)
    return Groups.find(image[region], region, cell, size, members)


def patches_of(image, groups):
    """(groups, members, pixels), by plain indexing."""
    windows = np.lib.stride_tricks.sliding_window_view(image[groups.region], groups.size)
    return windows[np.unravel_index(groups.corners, groups.shape)].reshape(*groups.corners.shape, -1)


@given(
    st.integers(2, 3), st.integers(4, 12), st.sampled_from([1, 4, 16]), st.integers(2, 4), st.integers(0, 99)
)
def test_transforming_and_aggregating_groups_gives_the_image_back(dimensions, side, members, stride, seed):
    random = np.random.default_rng(seed)
    size = (side,) * 2 if dimensions == 2 else (4, 4 + side % 3, 5)
    shape = tuple(random.integers(*((40, 60) if dimensions == 2 else (9, 16)), dimensions).tolist())
    image = random.standard_normal((2, *shape), np.float32)
    totals = np.zeros((2, *image.shape))
    for cell in cells(shape, size, (stride,) * dimensions, 8):
        groups = groups_of(image[0], cell, size, members)
        components, means = groups.haar_transform(image)
        weights = random.uniform(0.1, 1, components.shape[:2]).astype(np.float32)
        totals[:, :, *groups.region] += groups.aggregate(components, means, weights)
    np.testing.assert_allclose(totals[0] / totals[1], image, atol=1e-4)


@pytest.mark.parametrize(("size", "members"), [((6, 6), 8), ((7, 7), 64), ((3, 4, 4), 32)])
@pytest.mark.parametrize("scale", [1e-2, 1, 300])
def test_groups_are_the_nearest_patches(size, members, scale):
    image = scale * np.random.default_rng(0).standard_normal((18,) * len(size), np.float32)
    groups = groups_of(image, (np.array([5, 8]),) * len(size), size, members)
    everywhere = np.lib.stride_tricks.sliding_window_view(image, size).reshape(-1, np.prod(size))
    for group in patches_of(image, groups):
        nearest = np.sort(np.square(everywhere - group[0]).sum(axis=1))[:members]
        assert np.square(group - group[0]).sum(axis=1) == pytest.approx(nearest, rel=0.01)


def test_the_largest_cells_number_all_their_candidates():
    guide = np.random.default_rng(0).random((260, 260), np.float32)
    cell = (12 + 24 * np.arange(8),) * 2
    groups = groups_of(guide, cell, (32, 32), 8)
    assert np.array_equal(groups.corners[:, 0] // groups.shape[1], cell[0].repeat(8))


@given(
    st.sampled_from([(4, 4), (7, 7), (18, 18), (5, 5, 5)]),
    st.sampled_from([4, 20, 32, 64]),
    st.integers(0, 99),
)
def test_the_wiener_filter_shrinks_each_principal_component(size, members, seed):
    """The members lie side by side, so that each pixel's sum is of one patch."""
    random, shape = np.random.default_rng(seed), (*size[:-1], members * size[-1])
    estimate = random.uniform(0.3, 10) * random.standard_normal((1, *shape), np.float32)
    noisy = estimate + random.standard_normal(estimate.shape, np.float32)
    groups = Groups(tuple(slice(0, side) for side in shape), shape, size[-1] * np.arange(members)[None], size)
    sums, weights = groups.wiener_filter(noisy, estimate, 1.0, 1.0)
    guides, patches = (patches_of(image[0], groups)[0].astype(float) for image in (estimate, noisy))
    components, values, _ = np.linalg.svd(guides - guides.mean(axis=0), full_matrices=False)
    factors, mean = values**2 / (values**2 + np.prod(size)), patches.mean(axis=0)
    expected = mean + components * factors @ components.T @ (patches - mean)
    np.testing.assert_allclose(patches_of((sums / weights)[0], groups)[0], expected, atol=2e-2)


@given(st.integers(40, 91), st.integers(40, 91))
def test_a_coarse_estimate_moves_the_low_frequencies_only(height, width):
    fine = np.random.default_rng(0).standard_normal((1, height, width))
    np.testing.assert_allclose(with_low_frequencies(fine, halved(fine) + 3), fine + 3)


@given(st.lists(st.integers(1, 30), min_size=2, max_size=3), st.integers(3, 12), st.integers(0, 99))
def test_any_region_is_assembled_from_tiles(sides, side, seed):
    random = np.random.default_rng(seed)
    page, tiling = random.random((*sides, 2)), Tiling((*sides, 2), TileSize(side))
    region = tuple(slice(*np.sort(random.choice(length + 1, 2, replace=False)).tolist()) for length in sides)
    assert np.array_equal(tiling.assemble(lambda index: page[tiling[index]], region), page[region])
