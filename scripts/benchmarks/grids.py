"""Round trips at spin 1/2 on each kind of grid, and those of the adjoints, beside ducc0 on the same grid."""

import numpy as np

import parswsh
from support.peers import round_trip, whole_degree
from support.tables import heading, row
from support.timing import noise, race

SIZES = ["513/2", "2049/2"]


def ducc0_on(transform):
    """Spin 1 and lmax + 1/2, on the same kind of grid, with as many rings and points or else the fewest it needs."""
    import ducc0

    degree = whole_degree(transform.lmax)
    alm = noise(2, (degree + 1) * (degree + 2) // 2)
    rings = max(transform.n_theta, degree + 1 + (transform.grid == "CC"))
    back, values = alm.copy(), np.zeros((2, rings, max(transform.n_phi, 2 * degree + 1)))
    options = {"spin": 1, "lmax": degree, "geometry": transform.grid, "nthreads": 1, "map": values}
    return lambda: (ducc0.sht.synthesis_2d(alm=alm, **options), ducc0.sht.analysis_2d(alm=back, **options))


def measured(transform, seconds):
    a = noise(len(transform.l))
    f, back = transform.backward(a), np.empty_like(a)
    error = np.linalg.norm(transform.forward(f) - a) / np.linalg.norm(a)
    contestants = {
        "ours": round_trip(transform),
        "adjoints": lambda: transform.adjoint_backward(transform.adjoint_forward(a, out=f), out=back),
        "ducc0": ducc0_on(transform),
    }
    best = race(contestants, seconds)
    return *(f"{1e3 * time:.1f}" for time in best.values()), f"{best['ours'] / best['ducc0']:.2f}", f"{error:.0e}"


def run(options):
    columns = ("round trip, ms", "both adjoints, ms", "ducc0, ms", "round trip over ducc0", "relative rms error")
    heading("Grids", "lmax", "grid", "size", *columns)
    for lmax in options.lmax or SIZES:
        for grid in ("CC", "GL", "F1", "MW"):
            transform = parswsh.Transform(lmax, "1/2", grid=grid)
            row(lmax, grid, f"{transform.n_theta} × {transform.n_phi}", *measured(transform, options.seconds / 2))
