import numpy as np
import pytest

from parswsh.harmonics.modes import LARGEST_LMAX
from parswsh.parallel.layout import MOST_FIELDS, Layout, choose_process_grid
from parswsh.transform.kernels import available_kernels


@pytest.mark.parametrize("seed", range(30))
def test_everything_has_exactly_one_owner(seed):
    degrees, half, slices, groups = np.random.default_rng(seed).integers([1, 0, 1, 1], [40, 2, 9, 9]).tolist()
    layout, ranks = Layout(degrees, half, slices, groups), range(slices * groups)
    assert [degree for rank in ranks for degree in layout.own_degrees(rank)] == list(range(degrees))
    assert sorted(pair for rank in ranks for pair in layout.own_pairs(rank)) == list(range(layout.pairs))
    assert [ring for rank in ranks for ring in range(11)[layout.own_rings(11, rank)]] == list(range(11))


@pytest.mark.parametrize("grid", [(64, 1), (2, 32), (4, 16), (1, 64)])
def test_the_sums_are_balanced_by_work(grid):
    layout, work = Layout(2049, 1, *grid), []
    for rank in range(64):
        l = np.array(layout.summed_degrees(rank))[:, None]
        work.append(np.sqrt(np.maximum(l**2 - (2 * layout.group_pairs(rank % grid[1])) ** 2, 0)).sum())
    assert max(work) < 1.1 * np.mean(work)


@pytest.mark.parametrize("grid", [(2, 1), (64, 1), (4, 256)])
def test_no_reduction_overflows_a_32_bit_count_at_the_largest_lmax(grid):
    layout = Layout(LARGEST_LMAX + 1, 0, *grid)
    width = max(kernel.series_width(2 * LARGEST_LMAX) for kernel in available_kernels().values())
    for parts in layout.rounds(0):
        assert (parts[-1].stop - parts[0].start) * 2 * MOST_FIELDS * width < 2**31


def test_groups_are_added_only_as_ranks_need_them():
    assert choose_process_grid(2049, 1) == (1, 1)
    assert choose_process_grid(4097, 2) == (2, 1)
    assert choose_process_grid(4097, 64) == (2, 32)
    assert choose_process_grid(2049, 64) == (1, 64)
    assert choose_process_grid(9, 64) == (64, 1)
