"""E8, the default lattice, whose two cosets are so alike that one rounding serves both."""

import numpy as np

from fedrdq.kernels.elementary import is_odd, rough_decay
from fedrdq.kernels.jit import inline, routine
from fedrdq.kernels.lanes import Lanes, Rows, if_less, load, rint, splat, store
from fedrdq.lattices.cosets import Cosets

#: D8, and D8 shifted by ½ in every coordinate.
E8_COSETS = Cosets(np.array([[0.0] * 8, [0.5] * 8]), np.ones(8), True, gosset=True)


@inline
def _choose_coset(points: Rows, first: int) -> tuple[Lanes, Lanes]:
    """The nearer coset, and the coordinate that must be rounded the far way in it (−1 for none).

    A coordinate that is e from a whole number is ½ − e from a half. So the halves are 2 − Σe further away in the
    square, and an odd sum costs 1 − 2·max e among the whole numbers and 2·min e among the halves.
    """
    total, below, errors = splat(0.0), splat(0.0), splat(0.0)
    largest, least, at_largest, at_least = splat(-1.0), splat(np.inf), splat(0.0), splat(0.0)
    for i in range(8):
        position = load(points, first + i)
        whole = rint(position)
        error = abs(position - whole)
        total, below, errors = total + whole, if_less(position, whole, below + 1.0, below), errors + error
        at_largest, largest = if_less(largest, error, i, at_largest), if_less(largest, error, error, largest)
        at_least, least = if_less(error, least, i, at_least), if_less(error, least, error, least)
    wholes_odd, halves_odd = is_odd(total), is_odd(total - below)
    wholes, halves = wholes_odd * (1.0 - 2.0 * largest), 2.0 - errors + halves_odd * 2.0 * least
    flipped = if_less(
        halves, wholes, if_less(0.5, halves_odd, at_least, -1.0), if_less(0.5, wholes_odd, at_largest, -1.0)
    )
    return if_less(halves, wholes, 1.0, 0.0), flipped


@routine
def nearest_in_e8(points: Rows, nearest: Rows, labels: Rows) -> None:
    """What `nearest_in_cosets` does for E8."""
    for cell in range(len(points) // 8):
        label, flipped = _choose_coset(points, 8 * cell)
        store(labels, cell, label)
        usual, unusual = 0.5 * label, 1.0 - 1.5 * label
        for i in range(8):
            position = load(points, 8 * cell + i)
            whole, move = rint(position), if_less(abs(flipped - i), 0.5, unusual, usual)
            store(nearest, 8 * cell + i, if_less(position, whole, whole - move, whole + move))


@inline
def weigh_neighbours(centres: Rows, nearest: Rows, first: int, beta: Lanes) -> Lanes:
    """Roughly Σ exp(−β‖K − c‖²) over the 240 neighbours K of the point nearest to c, if that point weighs 1.

    With e = c − nearest, the root r weighs exp(2β(e·r − 1)). 112 roots have two entries of ±1, and 128 have entries of
    ±½ with an even number of minus signs.
    """
    singles, pairs, errors = splat(0.0), splat(0.0), splat(0.0)
    even, odd, sign = splat(1.0), splat(0.0), splat(1.0)
    for row in range(first, first + 8):
        gap = load(centres, row) - load(nearest, row)
        error = abs(gap) * beta
        against = rough_decay(2.0 * error)  # What it costs to take the sign that e does not have.
        single = rough_decay(beta - 2.0 * error) * (1.0 + against * against)
        pairs, singles, errors = pairs + singles * single, singles + single, errors + error
        even, odd, sign = even + odd * against, odd + even * against, if_less(gap, 0.0, -sign, sign)
    return pairs + rough_decay(2.0 * beta - errors) * if_less(0.0, sign, even, odd)
