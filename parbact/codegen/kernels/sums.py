"""Sums over regions, and back to the nodes, a vector at a time.

Sums are [region, member]. A vector holds eight nodes of a single run, or eight members at one node.
"""

import numpy as np

from ...parallel.grid import LANES, aligned_zeros
from ..compiler import Kernel
from ..language import IndexTable, Indices, Matrix, Vector, fma, load, store


def by_vectors(
    places: np.ndarray, regions: np.ndarray, weights: np.ndarray, width: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """In order, each pair of a vector's first entry and a vector of sums that it meets; and the weight in each lane."""
    members = np.arange(width)
    count = (regions.max(initial=0) + 1) * -(-width // LANES)
    vectors, lanes = np.divmod((places[:, None] * width + members).ravel(), LANES)
    slots = (regions[:, None] * -(-width // LANES) + members // LANES).ravel()
    keys, pair = np.unique(vectors * count + slots, return_inverse=True)
    in_lanes = aligned_zeros((len(keys), LANES))
    np.add.at(in_lanes, (pair, lanes), weights.repeat(width))
    return np.column_stack([keys // count * LANES, keys % count]), in_lanes


@Kernel
def add_up(block: Vector, pairs: IndexTable, weights: Matrix, lanes: Vector, sums: Matrix) -> None:
    """Sum a block over each region. The pairs and weights are those of `by_vectors`, and `lanes` is scratch."""
    lanes[:] = 0
    slot = 0
    amount = fma(0.0, 0.0, 0.0)
    for n in range(len(pairs)):
        if LANES * pairs[n, 1] != slot:  # a sum that went through memory each time would wait for itself
            store(lanes, slot, amount)
            slot = LANES * pairs[n, 1]
            amount = load(lanes, slot)
        amount = fma(load(weights[n], 0), load(block, pairs[n, 0]), amount)
    store(lanes, slot, amount)
    width = sums.shape[1]
    for region in range(len(sums)):
        for member in range(width):
            sums[region, member] = lanes[region * width + member] if width > 1 else 0
        for lane in range(LANES * (width == 1)):
            sums[region, 0] += lanes[region * LANES + lane]


@Kernel
def pass_on(sums: Matrix, starts: Indices, origins: Indices, weights: Matrix, received: Matrix) -> None:
    """Multiply the sums by a sparse matrix of links, stored by rows, whose entries are [link, member]."""
    for region in range(len(received)):
        for member in range(sums.shape[1]):
            amount = 0.0
            for link in range(starts[region], starts[region + 1]):
                amount += weights[link, member] * sums[np.uintp(origins[link]), member]
            received[region, member] = amount


@Kernel
def hand_out(sums: Matrix, lanes: Vector, pairs: IndexTable, weights: Matrix, block: Vector) -> None:
    """Spread each region's value over its nodes: the transpose of `add_up`."""
    width = sums.shape[1]
    for region in range(len(sums)):
        for lane in range(max(width, LANES)):
            lanes[region * max(width, LANES) + lane] = sums[region, lane if width > 1 else 0]
    value = zero = fma(0.0, 0.0, 0.0)
    for n in range(len(pairs)):
        if n and pairs[n, 0] != pairs[n - 1, 0]:
            value = zero
        value = fma(load(weights[n], 0), load(lanes, LANES * pairs[n, 1]), value)
        store(block, pairs[n, 0], value)
