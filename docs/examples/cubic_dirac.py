"""A Dirac field on the round sphere whose mass depends on the field: μ - g (|ψ₋|² - |ψ₊|²)."""

import numpy as np
from mpi4py.MPI import COMM_WORLD as comm

from parswsh import Field, harmonic

LMAX, MASS, COUPLING, DT, STEPS = "33/2", 1.0, 2.0, 0.01, 100


def rate(minus, plus):
    mass = MASS - COUPLING * (minus.conj() * minus - plus.conj() * plus)
    return [
        -1j * mass.multiply(minus, lmax=LMAX) - plus.eth_prime(),
        +1j * mass.multiply(plus, lmax=LMAX) - minus.eth(),
    ]


def moved(psi, dt, slope):
    return [field + dt * change for field, change in zip(psi, slope, strict=True)]


def charge(psi):
    return sum(field.inner(field).real for field in psi)


def bump(spin):
    return lambda theta, phi: np.exp(np.sin(theta) * np.cos(phi) - 1) * harmonic(spin, 0.5, 0.5, theta, phi)


psi = start = [Field.from_function(bump(spin), spin, LMAX, comm=comm) for spin in (-0.5, 0.5)]
for _ in range(STEPS):
    k1 = rate(*psi)
    k2 = rate(*moved(psi, DT / 2, k1))
    k3 = rate(*moved(psi, DT / 2, k2))
    k4 = rate(*moved(psi, DT, k3))
    for weight, slope in ((1, k1), (2, k2), (2, k3), (1, k4)):
        psi = moved(psi, weight * DT / 6, slope)

drift, value = charge(psi) / charge(start) - 1, abs(psi[1].at(1.0, 2.0))
if comm.rank == 0:
    print(f"charge drift {drift:.1e}\n|ψ₊(1, 2)| = {value:.14f}")
