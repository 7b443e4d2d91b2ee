"""The outline of where a function is positive, by marching squares. It need not be smooth: a test will do."""

from collections.abc import Callable

import numpy as np

_HALVINGS = 50

Inside = Callable[[np.ndarray, np.ndarray], np.ndarray]


def contour(is_inside: Inside, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Edges with the inside on their left, from a lattice of points. They close along the lattice's own border."""
    inside = np.pad(np.broadcast_to(is_inside(x, y[:, None]), (len(y), len(x))), 1)
    x, y = np.pad(x, 1, "edge"), np.pad(y, 1, "edge")
    # The corners of each square that the outline crosses, anticlockwise.
    up, right = np.array([0, 0, 1, 1]), np.array([0, 1, 1, 0])
    count = inside[:-1, :-1].astype(np.int8) + inside[:-1, 1:] + inside[1:, :-1] + inside[1:, 1:]
    rows, columns = (index[:, None] for index in np.nonzero(count % 4))
    is_in, corners = inside[rows + up, columns + right], np.stack([x[columns + right], y[rows + up]], axis=-1)

    next_is_in, next_corners = np.roll(is_in, -1, 1), np.roll(corners, -1, 1)
    leaves, enters = is_in & ~next_is_in, ~is_in & next_is_in
    crossings = np.zeros(corners.shape)
    crossings[leaves] = _bisect(is_inside, corners[leaves], next_corners[leaves])
    crossings[enters] = _bisect(is_inside, next_corners[enters], corners[enters])
    # From where the square's border leaves the inside to where it next enters.
    square, side = np.nonzero(leaves)
    later = (side[:, None] + (1, 2, 3)) % 4
    return np.stack(
        [crossings[square, side], crossings[square, (side + 1 + enters[square[:, None], later].argmax(axis=1)) % 4]],
        axis=1,
    )


def _bisect(is_inside: Inside, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        is_in = np.broadcast_to(is_inside(*middle.T), len(middle))[:, None]
        inner, outer = np.where(is_in, middle, inner), np.where(is_in, outer, middle)
    return inner
