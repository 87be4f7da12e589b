"""Scattered points and rotations, beside ducc0's `synthesis_general` and `rotate_alm` at spin 1 and lmax + 1/2."""

import numpy as np

import parswsh
from parswsh.harmonics.wigner import harmonics_at
from support.peers import whole_degree
from support.tables import heading, row
from support.timing import noise, race

SIZES = ["513/2", "2049/2"]
ANGLES = (0.3, 1.1, -2.0)
#: The smallest tolerance that ducc0 accepts, nearly.
DUCC0_EPSILON = 3e-13


def scattered_points(lmax, seconds):
    """As many points as modes, spread evenly at random. Each turn starts from the coefficients."""
    import ducc0

    degree, random = whole_degree(lmax), np.random.default_rng(0)
    theta, phi = np.arccos(random.uniform(-1, 1, degree**2)), random.uniform(0, 2 * np.pi, degree**2)
    a, alm = noise(parswsh.mode_count(lmax)), noise(2, (degree + 1) * (degree + 2) // 2)
    options = {"alm": alm, "spin": 1, "lmax": degree, "loc": np.stack([theta, phi], axis=1), "nthreads": 1}
    field = parswsh.Field.from_coefficients(a, "1/2", lmax)
    best = race(
        {
            "ours": lambda: parswsh.Field.from_coefficients(a, "1/2", lmax).at(theta, phi),
            "ducc0": lambda: ducc0.sht.synthesis_general(epsilon=DUCC0_EPSILON, **options),
            "one": lambda: field.at(1.0, 2.0),
        },
        seconds,
    )
    values = field.at(theta, phi)
    errors = [harmonics_at(1, range(degree), theta[i], phi[i]) @ a - values[i] for i in range(4)]
    error = np.sqrt(np.mean(np.abs(errors) ** 2) / np.mean(np.abs(values) ** 2))
    return f"{len(theta):,}", *compared(best), f"{error:.0e}", f"{1e3 * best['one']:.2f}"


def rotation(lmax, seconds):
    """A complex field is two of ducc0's real ones."""
    import ducc0

    degree = whole_degree(lmax)
    field = parswsh.Field.from_coefficients(noise(parswsh.mode_count(lmax)), "1/2", lmax)
    alm = noise(2, (degree + 1) * (degree + 2) // 2)
    contestants = {
        "ours": lambda: field.rotated(*ANGLES),
        "ducc0": lambda: ducc0.sht.rotate_alm(alm, degree, *ANGLES, nthreads=1),
    }
    error = field.rotated(*ANGLES).rotated(*-np.array(ANGLES[::-1])) - field
    return *compared(race(contestants, seconds)), f"{np.sqrt(abs(error.inner(error) / field.inner(field))):.0e}"


def compared(best):
    return f"{1e3 * best['ours']:.1f}", f"{1e3 * best['ducc0']:.1f}", f"{best['ours'] / best['ducc0']:.2f}"


def run(options):
    times = ("ms", "ducc0, ms", "over ducc0")
    heading("Field.at", "lmax", "points", *times, "relative rms error", "one further point, ms")
    for lmax in options.lmax or SIZES:
        row(lmax, *scattered_points(lmax, options.seconds))
    heading("Field.rotated", "lmax", *times, "relative rms error, there and back")
    for lmax in options.lmax or SIZES:
        row(lmax, *rotation(lmax, options.seconds))
