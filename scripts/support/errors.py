"""The true error of a run, from a better one."""

import runpy
import warnings
from pathlib import Path

import parswsh

#: The tests draw a few cases at random, and the benchmark draws more of the same.
_DRAWN = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "evolution" / "drawn.py"))
KINDS = _DRAWN["KINDS"]
compared = _DRAWN["compared"]
true_errors = _DRAWN["distances"]


def quietly(case, **changes):
    """Solves a case that may be coarse on purpose."""
    with warnings.catch_warnings(action="ignore"):
        return parswsh.solve(case.replace(changes))


def two_digits(number):
    return f"{float(f'{number:.2g}'):g}"


def ratios(estimates, errors, noise):
    """Estimate over true error, for the snapshots whose error stands clear of the reference's own."""
    clear = errors > noise
    return estimates[clear] / errors[clear]


def overestimates(estimates, errors, noise):
    """The range of those ratios, for a table."""
    found = ratios(estimates, errors, noise)
    return f"{two_digits(found.min())} to {two_digits(found.max())}" if len(found) else "-"
