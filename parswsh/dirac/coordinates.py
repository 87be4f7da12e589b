"""A problem on a surface in space, put into that surface's conformal coordinates."""

import cmath
from dataclasses import replace

import numpy as np

from parswsh.dirac.packet import Packet
from parswsh.dirac.problem import Problem
from parswsh.prescribed.sources import Modes, Source
from parswsh.surfaces.surface import Surface


def in_conformal_coordinates(problem: Problem, surface: Surface) -> Problem:
    """F comes from the surface, x, y and z become its point in space, and packets and probes keep their places."""
    place = tuple(map(Modes.of, surface.place))

    def placed(source: Source) -> Source:
        return source.on_surface(place)

    def moved(theta: float, phi: float) -> tuple[float, float, float]:
        new_theta, new_phi, turn = (np.asarray(x).item() for x in surface.conformal_angles(theta, phi))
        return new_theta, new_phi, turn

    if isinstance(initial := problem.initial, Packet):
        theta, phi, turn = moved(initial.theta, initial.phi)
        turned = complex(*initial.momentum or ()) * cmath.exp(1j * turn)
        initial = Packet(theta, phi, initial.kappa, initial.momentum and (turned.real, turned.imag))
    else:
        initial = initial[0] and placed(initial[0]), initial[1] and placed(initial[1])
    return replace(
        problem,
        factor=Modes.of(surface.factor),
        mass=placed(problem.mass),
        potential=placed(problem.potential),
        vector_potential=tuple(map(placed, problem.vector_potential)),
        surface=place,
        initial=initial,
        observed={name: placed(source) for name, source in problem.observed.items()},
        probes=tuple(moved(*point)[:2] for point in problem.probes),
    )
