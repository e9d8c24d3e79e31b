"""Bounds on ψ(t), the characteristic function of one slot's `weibull` error in a block, as functions of v = ‖t‖²/2."""

import functools
import math
from typing import NamedTuple

import numpy as np

from fedrdq.channel.channel_settings import ChannelSettings
from fedrdq.theory import series
from fedrdq.theory.cell_series import PerturbedCell
from fedrdq.theory.norm_moments import log_cell_volume

TERMS = 513
_LANDAU = 0.7858  # No Bessel function of order 0 or more passes this times y^(−1/3).


class Spectrum(NamedTuple):
    """ψ = e^(−v)·(1 + Σ αⱼ·(−v)ʲ), where αⱼ is the j-th coefficient of γ^cells over (b/2)ⱼ.

    `logs` holds the logarithms of bounds on the first |αⱼ|.
    """

    cell: PerturbedCell
    block: int
    logs: np.ndarray
    growth: tuple[np.ndarray, np.ndarray]

    @property
    def log_volume(self) -> float:
        """The error's density is at most one over this volume, for every Z and every rotation."""
        return self.block * math.log(self.cell.scale) + log_cell_volume(self.cell.lattice.name, self.block)

    @property
    def power(self) -> float:
        """`far` falls at least as fast as v to minus this power."""
        return self.block / 4 - 1 / 3

    def departure(self, v: np.ndarray) -> np.ndarray:
        """A bound on log(1 + Σ |αⱼ|·vʲ) with all its terms, at rising v. It is infinite where none is known."""
        (radii, sizes), half = self.growth, self.block / 2
        result = np.full(len(v), np.inf)
        v = v[v < radii[-1] * (half + TERMS)]
        ratios = v[:, None] / radii
        with np.errstate(divide="ignore"):  # Past `logs`, a geometric series is above the terms, if it converges.
            rests = sizes + TERMS * np.log(ratios) - np.log1p(-np.minimum(ratios / (half + TERMS), 1))
        rest = rests.min(axis=1) - series.rising(half, TERMS + 1)[-1]
        result[: len(v)] = np.logaddexp(series.evaluate(self.logs, v), rest)
        return result

    def size(self, v: np.ndarray) -> np.ndarray:
        """A bound on log |ψ| that never rises with v.

        ψ = E Ω(‖t‖·√W), for the squared norm W and Ω(y) = Γ(h)·(2/y)^(h−1)·J_(h−1)(y), h = b/2. Up to its first zero,
        which lies past √(h·(h + 4)), Ω is between 0 and exp(−y²/2b). Landau's inequality covers the rest. Among
        laws with Y's two moments, one with an atom at 0 has the largest E exp(−θY).
        """
        half, (low, high) = self.block / 2, self.cell.moment_limits
        mean, atom = low[1], 2 * high[2] / low[1]
        by_moments = np.log1p(mean / atom * np.expm1(-atom * v / self.block)) * self.block / self.cell.lattice.dimension
        floor = self._landau - self.power * math.log(half * (half + 4))
        body, ripple = self._by_density(v)
        return np.minimum(np.logaddexp(np.minimum(by_moments, body), np.minimum(floor, ripple)), 0)

    def far(self, v: float) -> float:
        """Another bound on log |ψ|, from the density alone."""
        return float(np.logaddexp(*self._by_density(np.array(v))))

    @property
    def _landau(self) -> float:
        return math.log(_LANDAU) + math.lgamma(self.block / 2) + (self.block / 2 - 1) * math.log(2)

    def _by_density(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means of Ω's two bounds if the error were packed as tightly as its density allows."""
        half = self.block / 2
        log_ball = (self.log_volume + math.lgamma(half + 1)) / half - math.log(math.pi)  # its squared radius
        ripple = self._landau - self.power * (np.log(2 * v) + log_ball) + math.log(half / (half - self.power))
        return half * np.log(math.pi * self.block / v) - self.log_volume, ripple


@functools.lru_cache(maxsize=64)
def spectrum(settings: ChannelSettings) -> Spectrum:
    assert settings.weibull_k is not None
    cell = PerturbedCell.of(settings.lattice, settings.weibull_k)
    cells = settings.block // cell.lattice.dimension
    logs = series.exponential(cell.coefficients(TERMS), cells) - series.rising(settings.block / 2, TERMS)
    return Spectrum(cell, settings.block, logs, cell.block_growth(cells))
