"""The solution in closed form, where nothing varies in space and either F is static or the mass is zero."""

from itertools import pairwise

import numpy as np

from parswsh.arrays import Complexes, Reals
from parswsh.dirac.fields.in_time import ZERO
from parswsh.dirac.problem import Problem
from parswsh.prescribed.sources import Source
from parswsh.prescribed.survey.timeline import timeline

#: Gauss's rule with so many nodes is exact to round-off on a panel of a timeline.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def has_exact_solution(problem: Problem) -> bool:
    """Whether `exact_solution` holds for a problem."""
    if not (problem.uniform and problem.mass.static):
        return False
    return problem.factor.static or _value(problem.mass, 0) == 0


def exact_solution(problem: Problem, l: Reals, initial: Complexes, t: float) -> Complexes:
    """ψ at time t. Each mode of ψ/F turns through the angle hypot(k ∫F dt, μt), times a phase from V."""
    start = problem.start
    kinetic = problem.wavenumber(l) * _integral(problem.factor, start, t)
    rest = _integral(problem.mass, start, t)
    angle = np.hypot(kinetic, rest)

    minus, plus = initial
    turned = np.array([-1j * rest * minus - kinetic * plus, 1j * rest * plus + kinetic * minus])
    chi = np.cos(angle) * initial + np.sinc(angle / np.pi) * turned

    growth = _value(problem.factor, t) / _value(problem.factor, start)
    phase = np.exp(-1j * _integral(problem.potential, start, t))
    solution: Complexes = growth * phase * chi
    return solution


def _value(source: Source, t: float) -> float:
    return float(source.at(t, ZERO, ZERO).real)


def _integral(source: Source, start: float, end: float) -> float:
    """∫ f dt, on the panels of the source's timeline, which resolve its pulses and jumps."""
    if source.static or end == start:
        return _value(source, start) * (end - start)
    found = timeline({"a field": source}, start, end)
    edges = np.unique(np.clip([*found.edges, *found.breaks.ravel()], start, end))
    parts = []
    for low, high in pairwise(edges):
        half = (high - low) / 2
        values = [_value(source, t) for t in low + half * (_NODES + 1)]
        parts.append(half * _WEIGHTS @ values)
    return float(np.sum(parts))
