"""The matrix of a real field between modes: ⟨i|f|j⟩ = ∫ conj(χ_i) f χ_j dΩ, which is ∫ conj(ψ_i) f ψ_j dA.

The product of two modes ends at the degree 2 lmax. So the modes of f up to there give the matrix exactly, however
sharp f is.
"""

import numpy as np

from parswsh.arrays import Complexes, turns
from parswsh.dirac.observables.projection import projection
from parswsh.prescribed.sources import Modes
from parswsh.spectrum.hamiltonian import Hamiltonian
from parswsh.transform.engine.mesh import Mesh

#: The products with so many modes are held at a time.
_MODES_AT_ONCE = 256


def matrix_of(hamiltonian: Hamiltonian, name: str, chi: Complexes) -> tuple[Complexes, float]:
    """Collective. The matrix of an observed field, and a bound on the error of its elements over the size of f.

    `chi` is this rank's part of the modes, as (modes, 2, own coefficients).
    """
    team = hamiltonian.team
    problem = hamiltonian.setup.problem
    space = hamiltonian.space(problem.lmax2)
    key = f"output.observe.{name}"
    field = team.on_root(lambda: projection(key, problem.observed[name], problem.start, problem.lmax2))

    mesh = Mesh.for_products(problem.lmax2, field.degree, team, hamiltonian.setup.process_grid)
    plan = mesh.plan(problem.lmax2)
    multiplier = Modes.dense(field.modes, 0, 2 * field.degree).on(mesh, problem.start).real

    matrix = np.empty((len(chi), len(chi)), dtype=complex)
    peak_density = 0.0
    for turn in turns(len(chi), _MODES_AT_ONCE):
        products = np.empty_like(chi[turn])
        for mode, product in zip(chi[turn], products, strict=True):
            values = plan.backward(mode, problem.spins2)
            peak_density = max(peak_density, np.sum(np.abs(values) ** 2, axis=0).max(initial=0))
            plan.forward(multiplier * values, problem.spins2, out=product)
        # The matrix is Hermitian, so the rows up to the diagonal are enough.
        rows = space.overlaps(space.joined(chi[: turn.stop]), space.joined(products)).conj()
        matrix[: turn.stop, turn] = rows
        matrix[turn, : turn.stop] = rows.conj().T

    error = field.error * float(team.max(peak_density)) / (field.largest or 1)
    return (matrix + matrix.conj().T) / 2, error
