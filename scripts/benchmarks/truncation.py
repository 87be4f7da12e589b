"""The estimates beside the true errors: that of truncation for the presets, and all of them for drawn cases."""

import numpy as np

import parswsh
from support.errors import KINDS, compared, overestimates, quietly, ratios, true_errors, two_digits
from support.tables import heading, row

#: The lmax of the reference, and those to try.
PRESETS = {
    "static": (48.5, (8.5, 24.5)),
    "morphing": (56.5, (32.5,)),
    "collapse": (72.5, (32.5,)),
    "fullerene": (56, (24,)),
    "scattering": (64.5, (24.5, 40.5)),
}
#: The cases drawn of each kind.
DRAWS = 6
#: A true error counts if it is this many times that of its reference.
CLEAR = 3


def presets():
    columns = ("case", "lmax", "method", "true error", "largest over largest", "snapshot by snapshot")
    heading("truncation_error over the true error, against a run at a far higher lmax.", *columns)
    for name, (highest, sizes) in PRESETS.items():
        case = parswsh.Case.load(name).replace(time={"tolerance": 1e-8}, output={"density": False})
        methods = ("pseudospectral",) if name == "scattering" else ("pseudospectral", "banded")
        reference = quietly(case, lmax=highest, method=methods[-1])
        for lmax in sizes:
            for method in methods:
                result = quietly(case, lmax=lmax, method=method)
                estimates = result.truncation_error
                errors = true_errors(result, reference)
                largest = two_digits(estimates.max() / errors.max())
                row(name, lmax, method, f"{errors.max():.1e}", largest, overestimates(estimates, errors, 2e-8))


def drawn():
    names = ("RK4", "tolerance", "truncation")
    title = f"Estimate over true error in {DRAWS} drawn cases of each kind: least, median and most over all snapshots."
    heading(title, "kind", *names)
    found = {}
    for kind in KINDS:
        draws = [compared(kind, seed) for seed in range(DRAWS)]
        found[kind] = [np.concatenate([_ratios(*draw[name]) for draw in draws]) for name in names]
    found["all"] = [np.concatenate(column) for column in zip(*found.values(), strict=True)]
    for kind, columns in found.items():
        row(kind, *(", ".join(map(two_digits, np.percentile(column, [0, 50, 100]))) for column in columns))


def _ratios(estimates, errors, noise):
    return ratios(estimates, errors, CLEAR * noise + 1e-13)


def run(options):
    presets()
    drawn()
