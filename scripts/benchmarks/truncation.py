"""The estimate of the truncation error beside the true error."""

import parswsh
from support.errors import overestimates, quietly, true_errors
from support.tables import heading, row

#: The lmax of the reference, and those to try.
PRESETS = {
    "static": (48.5, (8.5, 24.5)),
    "morphing": (56.5, (16.5, 32.5)),
    "collapse": (72.5, (16.5, 32.5)),
    "fullerene": (72, (24,)),
    "scattering": (72.5, (24.5, 40.5)),
}


def run(options):
    columns = ("case", "lmax", "true error", "over true", "the same, banded")
    heading("truncation_error over the true error, against a run at a far higher lmax.", *columns)
    for name, (highest, sizes) in PRESETS.items():
        case = parswsh.Case.load(name).replace(time={"tolerance": 1e-8}, output={"density": False})
        methods = ("pseudospectral",) if name == "scattering" else ("pseudospectral", "banded")
        reference = quietly(case, lmax=highest, method=methods[-1])
        for lmax in sizes:
            results = [quietly(case, lmax=lmax, method=method) for method in methods]
            errors = [true_errors(result, reference) for result in results]
            ratios = [overestimates(r.truncation_error, e, 2e-8) for r, e in zip(results, errors, strict=True)]
            row(name, lmax, f"{errors[0].max():.1e}", *[*ratios, "-"][:2])
