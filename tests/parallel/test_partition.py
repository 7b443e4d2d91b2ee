"""How ranks share a grid."""

from parbact.parallel.ranks import MIN_NODES, process_grid, usable_ranks


def test_few_axes_are_split():
    assert process_grid([161, 161], 16) == (1, 16)
    assert process_grid([161, 20], 13) == (13, 1)
    assert process_grid([21, 21], 16) == (4, 4)
    assert process_grid([33, 33, 33], 16) == (1, 4, 4)
    assert process_grid([1025, 1025], 32) == (1, 32)
    assert process_grid([1025, 1025], 64) == (8, 8)
    assert process_grid([16385, 16385], 1024) == (32, 32)
    assert process_grid([131073, 131073], 16384) == (128, 128)
    assert process_grid([11, 11], 7) is None
    assert usable_ranks([11, 11], 7) == 6
    assert usable_ranks([MIN_NODES] * 3, 1000) == 1
