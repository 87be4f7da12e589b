"""The solution in closed form, where nothing varies in space and either F is static or the mass is zero."""

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.dirac.problem import Problem
from parswsh.prescribed.sources import Source

_NOWHERE = np.zeros(())


def _value(source: Source, t: float) -> float:
    return float(source.at(t, _NOWHERE, _NOWHERE).real)


def _integral(source: Source, start: float, end: float, depth: int = 30) -> float:
    """Gauss–Legendre quadrature, on panels that are halved until two rules agree to round-off."""
    coarse, fine = (
        (end - start) / 2 * weights * [_value(source, start + (end - start) * (node + 1) / 2) for node in nodes]
        for nodes, weights in map(np.polynomial.legendre.leggauss, (12, 20))
    )
    if depth == 0 or abs(fine.sum() - coarse.sum()) <= 1e-12 * np.abs(fine).sum():
        return float(fine.sum())
    middle = (start + end) / 2
    return _integral(source, start, middle, depth - 1) + _integral(source, middle, end, depth - 1)


def has_exact_solution(problem: Problem) -> bool:
    return problem.uniform and problem.mass.static and (problem.factor.static or _value(problem.mass, 0) == 0)


def exact_solution(problem: Problem, l: Reals, initial: Complexes, t: float) -> Complexes:
    """ψ at time t. Each mode of ψ/F turns through the angle hypot(k ∫F dt, μt), times a phase from V."""
    kinetic, rest = problem.wavenumber(l) * _integral(problem.factor, 0, t), _value(problem.mass, 0) * t
    angle = np.hypot(kinetic, rest)
    minus, plus = initial
    generator = np.array([-1j * rest * minus - kinetic * plus, 1j * rest * plus + kinetic * minus])
    scale = _value(problem.factor, t) / _value(problem.factor, 0) * np.exp(-1j * _integral(problem.potential, 0, t))
    solution: Complexes = scale * (np.cos(angle) * initial + np.sinc(angle / np.pi) * generator)
    return solution
