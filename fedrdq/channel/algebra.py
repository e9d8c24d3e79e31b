"""Quaternions of lanes, as tuples of four."""

from typing import TypeAlias

from fedrdq.kernels.jit import inline
from fedrdq.kernels.lanes import Lanes, Rows, fused, load, store

Quaternion: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def read(rows: Rows, first: int) -> Quaternion:
    return load(rows, first), load(rows, first + 1), load(rows, first + 2), load(rows, first + 3)


@inline
def write(rows: Rows, first: int, q: Quaternion) -> None:
    store(rows, first, q[0])
    store(rows, first + 1, q[1])
    store(rows, first + 2, q[2])
    store(rows, first + 3, q[3])


@inline
def scaled(q: Quaternion, factor: Lanes) -> Quaternion:
    return q[0] * factor, q[1] * factor, q[2] * factor, q[3] * factor


@inline
def conjugate(q: Quaternion) -> Quaternion:
    return q[0], -q[1], -q[2], -q[3]


@inline
def squared_norm(q: Quaternion) -> Lanes:
    return fused(q[0], q[0], q[1] * q[1]) + fused(q[2], q[2], q[3] * q[3])


@inline
def times(p: Quaternion, q: Quaternion) -> Quaternion:
    return _add_imaginary_product(scaled(q, p[0]), p, q)


@inline
def add_scaled(total: Quaternion, q: Quaternion, a: Lanes) -> Quaternion:
    """total + a·q, for a real a."""
    return fused(a, q[0], total[0]), fused(a, q[1], total[1]), fused(a, q[2], total[2]), fused(a, q[3], total[3])


@inline
def add_product(total: Quaternion, p: Quaternion, q: Quaternion) -> Quaternion:
    """total + p·q."""
    return _add_imaginary_product(add_scaled(total, q, p[0]), p, q)


@inline
def _add_imaginary_product(total: Quaternion, p: Quaternion, q: Quaternion) -> Quaternion:
    _, i, j, k = p
    return (
        fused(-i, q[1], fused(-j, q[2], fused(-k, q[3], total[0]))),
        fused(i, q[0], fused(j, q[3], fused(-k, q[2], total[1]))),
        fused(-i, q[3], fused(j, q[0], fused(k, q[1], total[2]))),
        fused(i, q[2], fused(-j, q[1], fused(k, q[0], total[3]))),
    )
