"""Elementary functions from +, −, × and ÷ alone.

A C library's `exp` and `log` may differ in the last bit between machines, and one such bit in a probability would
derail the entropy decoder. These series run in all lanes at once, and give the same bits everywhere.
"""

import math

from fedrdq.kernels.jit import inline
from fedrdq.kernels.lanes import Lanes, exponent, if_less, power_of_two, rint, sqrt

_LN2 = 0.6931471805599453
_SQRT2 = 1.4142135623730951
_ATANH = tuple(2 / (2 * k + 1) for k in range(8))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8))
_EXP = tuple(1 / math.factorial(k) for k in range(7))
_WIDEST_POWER = 500.0  # A product of two weights is then never a denormal number, on which CPUs are slow.


@inline
def _series(c: tuple[float, ...], x: Lanes) -> Lanes:
    """A polynomial of eight terms, by Estrin's scheme."""
    square = x * x
    low = (x * c[3] + c[2]) * square + (x * c[1] + c[0])
    high = (x * c[7] + c[6]) * square + (x * c[5] + c[4])
    return high * (square * square) + low


@inline
def minimum(a: Lanes, b: Lanes) -> Lanes:
    return if_less(a, b, a, b)


@inline
def maximum(a: Lanes, b: Lanes) -> Lanes:
    return if_less(b, a, a, b)


@inline
def is_odd(n: Lanes) -> Lanes:
    """1 for an odd whole number and 0 for an even one."""
    return abs(n - 2.0 * rint(0.5 * n))


@inline
def log(x: Lanes) -> Lanes:
    """The natural logarithm of a normal positive number, to a relative error of 4e-14."""
    power = exponent(x * _SQRT2)
    unit = power_of_two(power)
    ratio = (x - unit) / (x + unit)
    return ratio * _series(_ATANH, ratio * ratio) + power * _LN2


@inline
def _binary_power(x: Lanes) -> Lanes:
    return minimum(maximum(x * (-1 / _LN2), -_WIDEST_POWER), _WIDEST_POWER)


@inline
def rough_decay(x: Lanes) -> Lanes:
    """`decay`, up to 6.2% too large, in a quarter of the time."""
    return power_of_two(_binary_power(x))


@inline
def decay(x: Lanes) -> Lanes:
    """exp(−x) to a relative error of 2e-7, held between 2⁻⁵⁰⁰ and 2⁵⁰⁰. For probability models only."""
    power = _binary_power(x)
    whole = rint(power)
    rest = (power - whole) * _LN2
    square = rest * rest
    high = (_EXP[4] + _EXP[5] * rest) + _EXP[6] * square
    return ((1.0 + rest) + square * ((_EXP[2] + _EXP[3] * rest) + square * high)) * power_of_two(whole)


@inline
def normal_radius(u: Lanes) -> Lanes:
    """The norm of two standard normals, from a uniform on (0, 1)."""
    return sqrt(-2.0 * log(u))


@inline
def on_circle(radius: Lanes, v: Lanes) -> tuple[Lanes, Lanes]:
    """The radius times the cosine and the sine of 2π(v − ½). With `normal_radius`, this is Box–Muller."""
    turns = v - 0.5
    quarters = rint(4.0 * turns)
    angle = (quarters * -0.25 + turns) * (2 * math.pi)
    square = angle * angle
    cosine, sine = _series(_COSINE, square), angle * _series(_SINE, square)
    # Turn by the whole quarters. Their cosine and sine are 0 or ±1.
    along = (1.0 - abs(quarters)) * radius
    across = quarters * (2.0 - abs(quarters)) * radius
    return cosine * along - sine * across, sine * along + cosine * across
