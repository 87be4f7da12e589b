"""The modes of a field with steps or sharp edges, by adaptive quadrature. It works on one process.

Samples on a grid place an edge only to within their spacing. Here each ring is integrated over φ, and the rings over
θ, on cells that are split wherever the integrand is rough. The harmonics are as good as polynomials on the first
cells, so all that is needed of a cell is a *mass* at each of its nodes: the integral of the field times the Lagrange
polynomial of that node. The masses of its parts add up to its own, and those of the first cells go through FFTs.

    cell    |·  ·    ·     ·     ·     ·    ·  ·|      rough, so it is split
    parts   |······|······|······|······|              of which the one with the edge is split again
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from parswsh.arrays import Complexes, Integers, Reals, turns
from parswsh.harmonics.grid import fast_length
from parswsh.surfaces.expansion import lone_mesh
from parswsh.transform.engine.mesh import Mesh

#: Real values at θ and φ, which broadcast.
Function = Callable[[Reals, Reals], Reals]

#: The nodes of a cell are Lobatto's. They include its ends, so that no step can lie outside them.
_NODE_COUNT = 9

#: A rough cell is split into so many parts.
_PARTS = 4

#: The highest harmonic turns through at most so many radians in a cell. Then the nodes interpolate it to 4e-5, and
#: the harmonics that matter far better.
_PHASE_PER_CELL = 5

#: The fewest cells round a ring, and twice the fewest from pole to pole. Where no fronts are known, a feature is seen
#: only if a node falls into it, so the cells are finer.
_FEWEST_CELLS = 32
_FEWEST_FINE_CELLS = 256

#: Those finer cells leave no wider gap between their nodes.
WIDEST_GAP = 0.005

#: A cell is not split if its error is below this, relative to the field's largest value.
_TOLERANCE = 2e-8

#: Nor is one that is narrower than this.
_NARROWEST = 1e-12

#: A cell in which a front may hide is split down to this width, whatever its samples show.
_NARROWEST_HIDING = 2e-5

#: An argument that changes by more than so many of its front's widths in one cell may step over a peak.
_WIDTHS_PER_CELL = 8

#: The limits on the work: the cells of one ring that are split at one time, and the samples in all.
_MOST_SPLITS_PER_RING = 256
_MOST_SAMPLES = 4e7

#: The rings are sampled in batches of about so many points, which bounds the memory.
_POINTS_AT_ONCE = 2**16


def _lobatto() -> tuple[Reals, Reals, Reals, Reals]:
    """On the cell from 0 to 1: the nodes, their weights, and the matrices `_TO_TOP_MODES` and `_FROM_PARTS`."""
    top = legendre.Legendre.basis(_NODE_COUNT - 1)
    points = np.concatenate([[-1], top.deriv().roots().real, [1]])
    weights = 1 / (_NODE_COUNT * (_NODE_COUNT - 1) * top(points) ** 2)
    nodes = (points + 1) / 2
    to_modes = np.linalg.inv(legendre.legvander(points, _NODE_COUNT - 1))
    nodes_of_parts = (np.arange(_PARTS)[:, None] + nodes).ravel() / _PARTS
    from_parts = legendre.legvander(2 * nodes_of_parts - 1, _NODE_COUNT - 1) @ to_modes
    return nodes, weights, to_modes[-2:], from_parts


#: The first matrix takes a cell's values to their two highest Legendre coefficients, which measure its roughness.
#: The second holds the cell's Lagrange polynomials at the nodes of its parts.
_NODES, _WEIGHTS, _TO_TOP_MODES, _FROM_PARTS = _lobatto()


class Front(NamedTuple):
    """A field may change sharply where this argument of one of its functions is within `width` of zero."""

    argument: Function
    width: float

    def may_hide(self, lowest: Reals, highest: Reals) -> Reals:
        """Whether it may lie unseen among neighbouring samples of the argument, which have these extremes."""
        change = highest - lowest
        distance = np.maximum(lowest, -highest)
        return np.asarray((distance < change) & (change > _WIDTHS_PER_CELL * self.width))

    def may_hide_on(self, mesh: Mesh) -> bool:
        values = np.broadcast_to(self.argument(mesh.theta, mesh.phi), mesh.shape)
        east = np.roll(values, 1, axis=1)
        corners = np.array([values[1:], values[:-1], east[1:], east[:-1]])
        return bool(self.may_hide(corners.min(axis=0), corners.max(axis=0)).any())


class _Samples(NamedTuple):
    """An integrand at the nodes of some cells."""

    #: Of shape (cells, nodes), or (cells, nodes, components).
    values: Complexes
    #: For each cell, the error of its values, which is to be integrated with them.
    error: Reals | float
    #: For each cell, whether a front may hide in it.
    hiding: Reals


class _Quadrature:
    """∫ f e^{-imφ} sin θ dφ dθ for 0 ≤ m ≤ degree, as masses at nodes in θ."""

    def __init__(self, function: Function, fronts: Sequence[Front], degree: int, finely: bool) -> None:
        self._function = function
        self._fronts = fronts
        fewest = _FEWEST_FINE_CELLS if finely else _FEWEST_CELLS
        self._cells = fast_length(max(fewest, int(2 * np.pi * degree / _PHASE_PER_CELL) + 1))
        self._width = 2 * np.pi / self._cells
        self._orders = np.arange(degree + 1)
        self._phases = np.exp(-1j * self._width * np.outer(self._orders, _NODES))
        self._samples = 0
        self._rings = 0
        self.largest = 0.0

    def over_theta(self) -> tuple[Reals, Complexes, float]:
        """The nodes, their masses by order, and the error."""
        starts = self._width * np.arange(self._cells // 2)
        owners = np.zeros(len(starts), dtype=int)
        samples = self._across_rings(owners, _nodes(starts, self._width))
        masses, errors = self._masses(samples, owners, starts, self._width, self._across_rings, self._affords_rings)
        return _nodes(starts, self._width).ravel(), masses.reshape(-1, len(self._orders)), float(errors.sum())

    def _masses(
        self,
        samples: _Samples,
        owners: Integers,
        starts: Reals,
        width: float,
        sample: Callable[[Integers, Reals], _Samples],
        affords: Callable[[Integers], bool],
    ) -> tuple[Complexes, Reals]:
        """The masses of some cells of one width, and their errors. `owners` says to which integral each belongs."""
        values = np.moveaxis(samples.values, 1, -1)
        masses = values * (width * _WEIGHTS)
        top_modes = np.abs(np.tensordot(_TO_TOP_MODES, samples.values, (1, 1)))
        roughness = top_modes.max(axis=0).reshape(len(starts), -1).max(axis=1)
        errors = width * (roughness + samples.error)

        is_rough = (width * roughness > _TOLERANCE * self.largest) & (width > _NARROWEST)
        is_rough &= roughness > samples.error
        split = np.flatnonzero(is_rough | (samples.hiding & (width > _NARROWEST_HIDING)))
        if len(split) and affords(owners[split]):
            part_width = width / _PARTS
            part_owners = np.repeat(owners[split], _PARTS)
            part_starts = (starts[split, None] + part_width * np.arange(_PARTS)).ravel()
            part_samples = sample(part_owners, _nodes(part_starts, part_width))
            part_masses, part_errors = self._masses(part_samples, part_owners, part_starts, part_width, sample, affords)
            in_rows = part_masses.reshape(len(split), _PARTS * _NODE_COUNT, *part_masses.shape[2:])
            masses[split] = np.moveaxis(in_rows, 1, -1) @ _FROM_PARTS
            errors[split] = part_errors.reshape(len(split), _PARTS).sum(axis=1)
        return np.moveaxis(masses, -1, 1), errors

    # ---- The outer integral

    def _affords_rings(self, owners: Integers) -> bool:
        new_rings = len(owners) * _PARTS * _NODE_COUNT
        return self._samples * (1 + new_rings / self._rings) < _MOST_SAMPLES + self._rings * self._cells * _NODE_COUNT

    def _across_rings(self, owners: Integers, theta: Reals) -> _Samples:
        """The integrals over the rings at the nodes of some cells, times sin θ."""
        rings = np.minimum(theta.ravel(), np.pi)
        batches = turns(len(rings), max(1, _POINTS_AT_ONCE // (self._cells * _NODE_COUNT)))
        found = [self._over_rings(rings[batch]) for batch in batches]
        integrals, errors, extremes = (np.concatenate(part) for part in zip(*found, strict=True))
        self._rings += len(rings)

        # A front that appears between two rings takes the least or the greatest of its argument through zero.
        hiding = np.zeros(len(theta), dtype=bool)
        for front, on_rings in zip(self._fronts, np.moveaxis(extremes, 1, 0), strict=True):
            in_cells = on_rings.reshape(*theta.shape, 2)
            hiding |= front.may_hide(in_cells.min(axis=1), in_cells.max(axis=1)).any(axis=1)
        sines = np.sin(theta)
        values = integrals.reshape(*theta.shape, -1) * sines[..., None]
        return _Samples(values, (errors.reshape(theta.shape) * sines) @ _WEIGHTS, hiding)

    # ---- The inner integrals

    def _over_rings(self, theta: Reals) -> tuple[Complexes, Reals, Reals]:
        """For each ring: ∫ f e^{-imφ} dφ, its error, and the least and the greatest of each front's argument."""
        starts = self._width * np.arange(self._cells)
        owners = np.repeat(np.arange(len(theta)), self._cells)
        extremes = np.full((len(theta), len(self._fronts), 2), [np.inf, -np.inf])

        def noted(rings: Integers, samples: _Samples, ranges: list[tuple[Reals, Reals]]) -> _Samples:
            for index, (lowest, highest) in enumerate(ranges):
                np.minimum.at(extremes[:, index, 0], rings, lowest)
                np.maximum.at(extremes[:, index, 1], rings, highest)
            return samples

        def along_rings(rings: Integers, phi: Reals) -> _Samples:
            return noted(rings, *self._sampled(theta[rings, None], phi))

        def affords(rings: Integers) -> bool:
            return len(rings) <= _MOST_SPLITS_PER_RING * len(theta)

        samples = noted(owners, *self._sampled(theta[:, None], _nodes(starts, self._width).ravel()))
        masses, errors = self._masses(samples, owners, np.tile(starts, len(theta)), self._width, along_rings, affords)

        by_order = np.fft.fft(masses.reshape(len(theta), self._cells, _NODE_COUNT), axis=1)
        integrals = np.einsum("rmn,mn->rm", by_order[:, self._orders % self._cells], self._phases)
        return integrals, errors.reshape(len(theta), -1).sum(axis=1), extremes

    def _sampled(self, theta: Reals, phi: Reals) -> tuple[_Samples, list[tuple[Reals, Reals]]]:
        """The field on cells whose nodes run along the last axis, and the range of each front's argument in them."""
        phi = np.minimum(phi, 2 * np.pi)
        shape = np.broadcast(theta, phi).shape

        def in_cells(function: Function) -> Reals:
            return np.broadcast_to(function(theta, phi), shape).reshape(-1, _NODE_COUNT)

        values = in_cells(self._function)
        self._samples += values.size
        self.largest = max(self.largest, float(np.abs(values).max()))
        hiding = np.zeros(len(values), dtype=bool)
        ranges = []
        for front in self._fronts:
            by_node = np.ascontiguousarray(in_cells(front.argument).T)  # NumPy is slow to reduce a short last axis
            ranges.append((by_node.min(axis=0), by_node.max(axis=0)))
            hiding |= front.may_hide(*ranges[-1])
        return _Samples(values, 0.0, hiding), ranges


def _nodes(starts: Reals, width: float) -> Reals:
    return starts[:, None] + width * _NODES


def modes_by_quadrature(
    function: Function, fronts: Sequence[Front], degree: int, finely: bool
) -> tuple[Complexes, float, float]:
    """The modes of a real field up to a degree, a bound on ∫ |its error| dΩ, and its largest magnitude."""
    quadrature = _Quadrature(function, fronts, degree, finely)
    nodes, masses, error = quadrature.over_theta()

    # A harmonic of even order is a cosine series in θ, and one of odd order a sine series. So its values on the rings
    # of a mesh give those at the nodes, and the transpose of that takes the masses from the nodes to the rings.
    mesh = lone_mesh(max(degree, 1))
    frequencies = np.arange(degree + 1)
    multiplicities = np.where(frequencies, 2, 1)
    on_rings = np.empty((mesh.shape[0], degree + 1), dtype=complex)
    for parity, wave in enumerate((np.cos, np.sin)):
        moments = wave(np.outer(frequencies, nodes)) @ masses[:, parity::2]
        on_rings[:, parity::2] = (multiplicities * wave(mesh.theta * frequencies)) @ moments
    on_points = np.fft.irfft(mesh.grid.shares()[:, None] * on_rings, mesh.shape[1])
    modes = mesh.plan(2 * degree).forward(on_points[None].astype(complex), [0], adjoint=True)[0]
    return modes, error, quadrature.largest


def quadrature_memory(degree: int) -> float:
    """An estimate of the bytes that it takes: a few copies of the masses in θ, and of a batch of samples."""
    nodes = _NODE_COUNT * np.pi * degree / _PHASE_PER_CELL
    return 4 * 16 * nodes * degree + 200 * _POINTS_AT_ONCE
