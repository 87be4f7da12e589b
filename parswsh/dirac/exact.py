"""The solution in closed form, where nothing varies in space and either F is static or the mass is zero."""

from itertools import pairwise

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.dirac.problem import Problem
from parswsh.prescribed.sources import Source
from parswsh.prescribed.survey.timeline import timeline

_NOWHERE = np.zeros(())
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def _value(source: Source, t: float) -> float:
    return float(source.at(t, _NOWHERE, _NOWHERE).real)


def _integral(source: Source, start: float, end: float) -> float:
    """Gauss–Legendre quadrature on the panels of the source's timeline, which resolve its pulses and jumps."""
    if source.static or end == start:
        return _value(source, start) * (end - start)
    found = timeline({"a field": source}, start, end)
    edges = np.unique(np.clip([*found.edges, *found.breaks.ravel()], start, end))
    return float(
        np.sum(
            [
                (b - a) / 2 * _WEIGHTS @ [_value(source, a + (b - a) * (node + 1) / 2) for node in _NODES]
                for a, b in pairwise(edges)
            ]
        )
    )


def has_exact_solution(problem: Problem) -> bool:
    return problem.uniform and problem.mass.static and (problem.factor.static or _value(problem.mass, 0) == 0)


def exact_solution(problem: Problem, l: Reals, initial: Complexes, t: float) -> Complexes:
    """ψ at time t. Each mode of ψ/F turns through the angle hypot(k ∫F dt, μt), times a phase from V."""
    start = problem.start
    kinetic, rest = problem.wavenumber(l) * _integral(problem.factor, start, t), _integral(problem.mass, start, t)
    angle = np.hypot(kinetic, rest)
    minus, plus = initial
    generator = np.array([-1j * rest * minus - kinetic * plus, 1j * rest * plus + kinetic * minus])
    growth = _value(problem.factor, t) / _value(problem.factor, start)
    phase = np.exp(-1j * _integral(problem.potential, start, t))
    solution: Complexes = growth * phase * (np.cos(angle) * initial + np.sinc(angle / np.pi) * generator)
    return solution
