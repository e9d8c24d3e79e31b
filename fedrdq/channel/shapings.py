"""The three ways to shape a quantization error R(S·V + Z) into Gaussian noise, in units of σ."""

import math
from abc import ABC, abstractmethod

import numpy as np

from fedrdq import lattices
from fedrdq.channel import draws, rotation
from fedrdq.channel.channel_settings import ChannelSettings
from fedrdq.channel.keystream import Keystream, Use
from fedrdq.channel.tiling import Stretch
from fedrdq.kernels.lanes import WIDTH, Rows, empty_rows
from fedrdq.lattices.lattice import quantize
from fedrdq.theory.weibull import weibull_parameters


class Shaping(ABC):
    """Chooses the rotation R, the scale S and the decoder's perturbation Z."""

    def __init__(self, settings: ChannelSettings, algebra: int) -> None:
        self.lattice = lattices.get(settings.lattice)
        self.cosets = self.lattice._cosets
        self.algebra = algebra

    @abstractmethod
    def draw_scales(self, shared: Keystream, stretch: Stretch, out: Rows) -> None:
        """S for every block, one row a tile."""

    def perturb(self, private: Keystream, stretch: Stretch, rows: Rows) -> None:  # noqa: B027 - only weibull has a Z
        """Add Z, before the rotation."""

    @abstractmethod
    def draw_noise(self, private: Keystream, stretch: Stretch, slots: int) -> Rows:
        """Noise with the law of the summed errors of `slots` payloads."""

    def _draw_cells(self, private: Keystream, stretch: Stretch, slot: int) -> Rows:
        """V for one slot."""
        points, nearest = empty_rows(stretch.rows), empty_rows(stretch.rows)
        draws.make_dither(private.draw(stretch, stretch.block, Use.DITHER, slot), self.cosets.steps, points)
        quantize(self.cosets, points, nearest)
        return np.subtract(nearest, points, out=nearest)


def _normals(private: Keystream, stretch: Stretch, index: int = 0) -> Rows:
    normals = empty_rows(stretch.rows)
    draws.draw_normals(private, stretch, index, normals)
    return normals


def _block_energies(rows: Rows, stretch: Stretch) -> Rows:
    tiles = rows.reshape(stretch.tiles, stretch.block, WIDTH)
    return np.einsum("tbl,tbl->tl", tiles, tiles)


def _scale_blocks(rows: Rows, stretch: Stretch, factors: Rows) -> Rows:
    return (rows.reshape(stretch.tiles, stretch.block, WIDTH) * factors[:, None]).reshape(-1, WIDTH)


class Chi(Shaping):
    """S = χ_b/√(b·g). R·V is ‖V‖ times a uniform direction, so given ‖V‖ the error is N(0, ‖V‖²/(b·g)·I)."""

    def __init__(self, settings: ChannelSettings) -> None:
        super().__init__(settings, rotation.cheapest_transitive(settings.block))
        self._factor = 1 / math.sqrt(settings.block * self.lattice.second_moment)

    def draw_scales(self, shared: Keystream, stretch: Stretch, out: Rows) -> None:
        draws.draw_chi(shared, stretch, stretch.block, self._factor, out)

    def draw_noise(self, private: Keystream, stretch: Stretch, slots: int) -> Rows:
        # Given their cell norms the slots' errors are independent Gaussians, so one draw makes their sum.
        energies = sum(_block_energies(self._draw_cells(private, stretch, slot), stretch) for slot in range(slots))
        return _scale_blocks(_normals(private, stretch), stretch, np.sqrt(energies) * self._factor)


class Weibull(Shaping):
    """A fixed S and a Weibull Z, which match the mean and variance of the Gaussian's squared norm."""

    def __init__(self, settings: ChannelSettings) -> None:
        super().__init__(settings, rotation.REAL)
        assert settings.weibull_k is not None
        self._shape = settings.weibull_k
        moments = self.lattice.second_moment, self.lattice.norm_variance
        scale, self._weibull_scale = weibull_parameters(*moments, self._shape)
        # S enters the coder's probabilities, and the last bits of its gamma functions depend on the C library.
        self._scale = float(np.float32(scale))

    def draw_scales(self, shared: Keystream, stretch: Stretch, out: Rows) -> None:
        out.fill(self._scale)

    def perturb(self, private: Keystream, stretch: Stretch, rows: Rows, slot: int = 0) -> None:
        rows += draws.draw_weibull(private, stretch, slot, self._shape, self._weibull_scale)

    def draw_noise(self, private: Keystream, stretch: Stretch, slots: int) -> Rows:
        total = np.zeros((stretch.rows, WIDTH))
        for slot in range(slots):
            error = self._scale * self._draw_cells(private, stretch, slot)
            self.perturb(private, stretch, error, slot)
            # A Haar rotation keeps the norm and makes the direction uniform.
            direction = _normals(private, stretch, slot)
            factors = np.sqrt(_block_energies(error, stretch) / _block_energies(direction, stretch))
            total += _scale_blocks(direction, stretch, factors)
        return total


class Layered(Shaping):
    """S = 2χ₃ for every coordinate, which makes S times a uniform on (−½, ½) exactly normal."""

    def __init__(self, settings: ChannelSettings) -> None:
        super().__init__(settings, rotation.REAL)

    def draw_scales(self, shared: Keystream, stretch: Stretch, out: Rows) -> None:
        draws.draw_chi(shared, stretch, 3, 2.0, out)

    def draw_noise(self, private: Keystream, stretch: Stretch, slots: int) -> Rows:
        return _normals(private, stretch) * math.sqrt(slots)


def shaping_for(settings: ChannelSettings) -> Shaping:
    if settings.shaping == "chi":
        return Chi(settings)
    return Weibull(settings) if settings.shaping == "weibull" else Layered(settings)
