"""A Dirac field on the round sphere whose mass depends on the field: μ - g (|ψ₋|² - |ψ₊|²)."""

import numpy as np
from mpi4py.MPI import COMM_WORLD as comm

from parswsh import Field, evolve, harmonic

LMAX, MASS, COUPLING = "33/2", 1.0, 2.0


def rate(t, minus, plus):
    mass = MASS - COUPLING * (minus.conj() * minus - plus.conj() * plus)
    return -1j * mass * minus - plus.eth_prime(), 1j * mass * plus - minus.eth()


def bump(spin):
    return lambda theta, phi: np.exp(np.sin(theta) * np.cos(phi) - 1) * harmonic(spin, 0.5, 0.5, theta, phi)


def charge(psi):
    return sum(field.inner(field).real for field in psi)


start = [Field.from_function(bump(spin), spin, LMAX, comm=comm) for spin in (-0.5, 0.5)]
# Nothing here depends on t, so there is no brief feature that a long step could miss.
result = evolve(rate, start, end=0.5, tolerance=1e-9, max_step=0.5)

drift, value = charge(result.fields()) / charge(start) - 1, abs(result.fields()[1].at(1.0, 2.0))
if comm.rank == 0:
    print(f"charge drift {drift:.1e}\n|ψ₊(1, 2)| = {value:.14f}")
