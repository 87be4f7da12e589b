"""Maxwell's equations on the sphere, for the magnetic field B, of spin 0, and E = E_θ - i E_φ, of spin 1.

    ∂t B = -curl E = Im ð'E          ∂t E = curl B = i ðB

From E = 0, each mode of B swings as cos(sqrt(l (l + 1)) t).
"""

import numpy as np
from mpi4py.MPI import COMM_WORLD as comm

from parswsh import Field, evolve

LMAX, END = 24, 2.0


def rate(t, magnetic, electric):
    return electric.eth_prime().imag, 1j * magnetic.eth()


magnetic = Field.from_function(lambda theta, phi: np.exp(4 * (np.sin(theta) * np.cos(phi) - 1)), 0, LMAX, comm=comm)
result = evolve(rate, (magnetic, 0 * magnetic.eth()), end=END, max_step=END)

swing = np.cos(np.sqrt(magnetic.l * (magnetic.l + 1)) * END)
gap = result.fields()[0] - Field.from_coefficients(swing * magnetic.coefficients, 0, LMAX, comm=comm)
error = np.sqrt(gap.inner(gap).real / magnetic.inner(magnetic).real)
if comm.rank == 0:
    print(f"estimated error {result.time_error[-1]:.2e}\ntrue error {error:.2e}")
