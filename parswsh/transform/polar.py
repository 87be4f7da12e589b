"""The stage in θ for each kind of grid, and for the adjoints.

A kernel knows only CC rings. It offers B (series to rings), its transpose Bᵀ, and the quadrature F = Bᵀ Q.
Other grids are reached from an inner CC grid, by resampling each order's Fourier series in θ:

                backward    forward      adjoint of backward    adjoint of forward
    CC          B           F            Bᵀ                     Q B
    F1, MW      R B         F S          Bᵀ Rᵀ                  Sᵀ Q B
    GL          R B         Bᵀ Rᵀ W      Bᵀ Rᵀ                  W R B

R takes a series up to lmax from the inner rings to the grid's. S takes the whole interpolant the other way, so that
`forward` stays exact for all that the grid resolves. W holds the Gauss weights. All of them are real.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parswsh.arrays import Complexes, Integers, Reals, aligned_zeros
from parswsh.harmonics.grid import Grid, fast_length, gauss_legendre, sine_series
from parswsh.transform.meridian import Meridian, chunks, is_odd, meridian_of
from parswsh.transform.reach import first_plain_order, plain_weights
from parswsh.transform.stages import Kernel, Polar


def _signed_orders2(lmax2: int, orders: Integers) -> Integers:
    """2m for each column: +m and -m side by side."""
    return np.outer(2 * orders + lmax2 % 2, (1, -1)).ravel()


def _whole_band2(lmax2: int, grid: Grid) -> int:
    """Twice the highest frequency in the interpolant of a field's values on an equiangular grid."""
    return grid.circle - (grid.circle + lmax2) % 2


@dataclass(frozen=True)
class _Resampling:
    """Columns on one set of rings to their series, and from those to another set."""

    source: Meridian
    target: Meridian
    m2: Integers
    change: Callable[[Complexes], Complexes] | None = None

    def __call__(self, source: Complexes, target: Complexes, spin2: int) -> None:
        odd = is_odd(spin2, self.m2)
        for run in chunks(source.shape[1], 2 * len(source)):
            spectra = self.source.adjoint(source[:, run], odd[run])
            target[:, run] = self.target.synthesis(self.change(spectra) if self.change else spectra, odd[run])

    def transposed(self) -> "_Resampling":
        return replace(self, source=self.target, target=self.source)


class _Quadrature:
    """Q, the matrix with which `forward` weights the rings of a CC grid, applied in place to fields up to lmax.

    For the higher orders it is diagonal. For the lower ones it multiplies the series by |sin θ|, and samples what the
    rings can hold of the product.
    """

    def __init__(self, lmax2: int, grid: Grid, orders: Integers) -> None:
        self._lmax2, self._orders, self._n_theta = lmax2, orders, grid.n_theta
        self._plain = 2 * np.pi / grid.n_phi * plain_weights(grid.n_theta)[:, None]
        whole2, shares = _whole_band2(lmax2, grid), grid.shares()
        reach = (whole2 + lmax2) // 2
        self._sine = np.fft.fft(sine_series(np.arange(-reach, reach + 1)), fast_length(2 * reach + 1))
        self._kept = slice(lmax2, lmax2 + whole2 + 1)
        target = meridian_of(grid, whole2, 2 * np.pi**2 / grid.n_phi * shares)
        m2 = _signed_orders2(lmax2, orders)
        self._exact = _Resampling(meridian_of(grid, lmax2, shares), target, m2, self._times_sine)

    def _times_sine(self, spectra: Complexes) -> Complexes:
        return np.fft.ifft(np.fft.fft(spectra, len(self._sine)) * self._sine)[:, self._kept]

    def __call__(self, rings: Complexes, spin2: int) -> None:
        exact = 2 * int(np.searchsorted(self._orders, first_plain_order(self._lmax2, self._n_theta, spin2)))
        self._exact(rings[:, :exact], rings[:, :exact], spin2)
        rings[:, exact:] *= self._plain


class _Transposed:
    """The adjoints on a CC grid. That of `forward` runs backward, and that of `backward` runs forward."""

    def __init__(self, stage: Polar, quadrature: _Quadrature) -> None:
        self._stage, self._quadrature = stage, quadrature

    def backward(self, series: Reals, rings: Complexes, spin2: int, eth: int) -> None:
        self._stage.backward(series, rings, spin2, eth)
        self._quadrature(rings, spin2 + 2 * eth)

    def forward(self, rings: Complexes, series: Reals, spin2: int) -> None:
        self._stage.adjoint(rings, series, spin2)

    def adjoint(self, rings: Complexes, series: Reals, spin2: int) -> None:
        self._stage.forward(rings, series, spin2)


class _Resampled:
    """A stage on the inner grid, carried outwards to other rings, and from them inwards to an `analysis`."""

    def __init__(
        self,
        stage: Polar,
        inner: Grid,
        outwards: _Resampling,
        inwards: _Resampling,
        analysis: Callable[[Complexes, Reals, int], None],
    ) -> None:
        self._stage, self._outwards, self._inwards, self._analysis = stage, outwards, inwards, analysis
        self._inner = aligned_zeros(2 * inner.n_theta * len(outwards.m2)).view(complex).reshape(inner.n_theta, -1)

    def backward(self, series: Reals, rings: Complexes, spin2: int, eth: int) -> None:
        self._stage.backward(series, self._inner, spin2, eth)
        self._outwards(self._inner, rings, spin2 + 2 * eth)

    def forward(self, rings: Complexes, series: Reals, spin2: int) -> None:
        self._inwards(rings, self._inner, spin2)
        self._analysis(self._inner, series, spin2)

    def adjoint(self, rings: Complexes, series: Reals, spin2: int) -> None:
        self._outwards.transposed()(rings, self._inner, spin2)
        self._stage.adjoint(self._inner, series, spin2)


def _resamplings(lmax2: int, grid: Grid, orders: Integers) -> tuple[Grid, _Resampling, _Resampling]:
    """The inner grid, the way out of it for `backward` (R), and the way into it for `forward` (S, or Rᵀ W)."""
    band2 = lmax2 if grid.kind == "GL" else _whole_band2(lmax2, grid)
    inner, m2 = replace(Grid.for_band(band2), n_phi=grid.n_phi), _signed_orders2(lmax2, orders)
    interpolant = meridian_of(inner, lmax2, inner.shares())
    if grid.kind == "GL":
        weights = 2 * np.pi / grid.n_phi * gauss_legendre(grid.n_theta)[1]
        inwards = _Resampling(meridian_of(grid, lmax2, weights), interpolant, m2)
    else:
        inwards = _Resampling(meridian_of(grid, band2, grid.shares()), meridian_of(inner, band2), m2)
    return inner, _Resampling(interpolant, meridian_of(grid, lmax2), m2), inwards


def polar_stage(kernel: Kernel, lmax2: int, grid: Grid, orders: Integers, tuned: bool) -> Polar:
    """What takes the series of some pairs of orders to the rings of a grid, and back."""
    if grid.kind == "CC":
        return kernel.polar(lmax2, grid, orders, tuned, trimmed=True)
    inner, outwards, inwards = _resamplings(lmax2, grid, orders)
    stage = kernel.polar(lmax2, inner, orders, tuned)
    return _Resampled(stage, inner, outwards, inwards, stage.adjoint if grid.kind == "GL" else stage.forward)


def adjoint_stage(kernel: Kernel, lmax2: int, grid: Grid, orders: Integers, tuned: bool) -> Polar:
    """The stage whose `backward` is the adjoint of `forward`, and whose `forward` is the adjoint of `backward`."""
    if grid.kind == "CC":
        return _Transposed(kernel.polar(lmax2, grid, orders, tuned), _Quadrature(lmax2, grid, orders))
    inner, outwards, inwards = _resamplings(lmax2, grid, orders)
    stage = kernel.polar(lmax2, inner, orders, tuned)
    weighted = stage if grid.kind == "GL" else _Transposed(stage, _Quadrature(lmax2, inner, orders))
    return _Resampled(weighted, inner, inwards.transposed(), outwards.transposed(), stage.adjoint)
