"""The true error of a run, from a better one."""

import warnings

import numpy as np

import parswsh


def quietly(case, **changes):
    """Solves a case that may be coarse on purpose."""
    with warnings.catch_warnings(action="ignore"):
        return parswsh.solve(case.replace(changes))


def true_errors(result, reference):
    """The relative L2 distance of each snapshot from that of a reference, which may have a higher lmax."""
    found, wanted = (np.stack([r.psi_minus, r.psi_plus], axis=1) for r in (result, reference))
    found = np.pad(found, [(0, 0), (0, 0), (0, wanted.shape[2] - found.shape[2])])
    return np.linalg.norm(found - wanted, axis=(1, 2)) / np.linalg.norm(wanted, axis=(1, 2))


def overestimates(estimates, errors, noise):
    """The range of estimate / true error, over the snapshots whose error stands clear of the reference's own."""
    ratios = estimates[errors > noise] / errors[errors > noise]
    return f"{ratios.min():.2g} to {float(f'{ratios.max():.2g}'):g}" if len(ratios) else "-"
