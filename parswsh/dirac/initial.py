"""The initial state, and how much of the initial data the band-limit cuts off."""

from collections.abc import Callable

import numpy as np

from parswsh.arrays import Complexes
from parswsh.dirac.diagnostics import Diagnostics
from parswsh.dirac.packet import Packet, frame
from parswsh.dirac.problem import Problem
from parswsh.errors import InputError
from parswsh.harmonics.modes import written
from parswsh.prescribed.sources import Modes, Source
from parswsh.transform.engine.mesh import Mesh
from parswsh.transform.field import Field

#: Given this rank's modes, their coefficients of ψ from elsewhere, and the relative norm of what lies above lmax.
StoredData = Callable[[range], tuple[Complexes, float]]


def _sources(problem: Problem) -> tuple[Source | None, Source | None]:
    if not isinstance(packet := problem.initial, Packet):
        return packet
    centre = np.array([packet.theta]), np.array([packet.phi])

    def at_centre(source: Source) -> float:
        return float(np.real(source.at(problem.start, *centre)).item())

    def eth_at_centre(source: Source) -> Complexes:
        lmax2 = 2 * (source.degree or 0)
        return Field.from_coefficients(source.project(Mesh(lmax2), 0, lmax2, 0), 0, lmax2 // 2).eth().at(*centre)

    gauge = 0j
    if problem.vector_potential:
        tangents = map(eth_at_centre, problem.surface) if problem.surface else frame(*centre)
        gauge = sum(at_centre(a) * eth.item() for a, eth in zip(problem.vector_potential, tangents, strict=True))
    return packet.components(problem.spins2, at_centre(problem.factor), at_centre(problem.mass), gauge)


def _projected(problem: Problem, mesh: Mesh, diagnostics: Diagnostics) -> tuple[Complexes, float]:
    plan, sources = mesh.plan(problem.lmax2), _sources(problem)
    psi, values = np.zeros((2, len(plan.modes)), dtype=complex), np.zeros((2, *mesh.shape), dtype=complex)
    for i, (source, spin2) in enumerate(zip(sources, problem.spins2, strict=True)):
        if source:
            values[i] = source.on(mesh, problem.start)
            exact = isinstance(source, Modes)
            psi[i] = source.project(mesh, 0, problem.lmax2, spin2) if exact else plan.forward(values[[i]], [spin2])[0]
            kept, whole = mesh.team.max([np.abs(x).max(initial=0) for x in (psi[i], values[i])])
            if kept < 1e-13 * whole:  # it all lies above lmax, and this is only round-off
                psi[i] = 0
    if all(source is None or isinstance(source, Modes) for source in sources):
        return psi, 0.0
    size = mesh.team.max(np.abs(values).max(initial=0)) or 1
    return psi, diagnostics.cut_off(values / size, psi / size)


def initial_pair(
    problem: Problem, mesh: Mesh, diagnostics: Diagnostics, stored: StoredData | None
) -> tuple[Complexes, float]:
    """Collective. The state, from the problem's own data or from stored ones, and its relative error."""
    psi, cut = stored(mesh.plan(problem.lmax2).modes) if stored else _projected(problem, mesh, diagnostics)
    largest = mesh.team.max(np.nan_to_num(np.abs(psi), nan=np.inf, posinf=np.inf).max(initial=0))
    if largest == 0:
        raise InputError(
            f"the initial data are zero up to lmax = {written(problem.lmax2)}, so there is nothing to evolve. "
            "Give initial.minus or initial.plus a mode that is not zero."
        )
    state, more = diagnostics.state_from(problem.start, psi / largest if problem.normalize else psi)
    charge = diagnostics.charge(problem.start, state)
    if not 0 < charge < np.inf:
        raise InputError(f"the initial data have the charge {charge}. Make them finite, and of moderate size.")
    return state / np.sqrt(charge) if problem.normalize else state, cut + more
