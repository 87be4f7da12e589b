"""Cases drawn at random, and their estimated errors over the true ones. The benchmark draws more of them."""

import warnings

import numpy as np

from parswsh import Case, solve

KINDS = ("mild", "contrast", "heavy", "late", "shape")
PATTERNS = ("x", "z", "x*y", "(x*z + y)/2", "z**3", "exp(2*(x - 1))", "real((x + 1j*y)**6)")


def drawn_case(kind, seed, start=0.0):
    """A geometry, a drive and a pulse, each of a random strength and speed. The start only shifts them in time."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    t = f"(t - {start})"

    def pattern():
        return random.choice(PATTERNS)

    def drive():
        when = random.integers(100, 900) / 1024  # exact at any start
        width = 10 ** random.uniform(-2.5, -0.7)
        drives = [
            "1",
            f"sin({random.uniform(1, 25)}*{t})",
            f"exp(-(({t} - {when})/{width})**2)",
            f"heaviside({t} - {when})",
        ]
        return random.choice(drives) if seed % 3 or kind == "late" else "1"

    mass = 10 ** random.uniform(1.3, 2.3) if kind == "heavy" else random.uniform(0, 2)
    fields = {
        "mass": f"{mass} + {random.uniform(0, 2)}*{pattern()}",
        "potential": f"{random.uniform(0, 4)}*{pattern()}*{drive()}",
    }
    if kind == "shape":
        stretch = f"{random.uniform(0.7, 1.6)} + 0.2*{drive()}"
        fields["geometry.shape"] = ["x", f"y*(1 + {random.uniform(0, 0.15)}*{pattern()})", f"({stretch})*z"]
    elif kind == "contrast":
        fields["geometry.factor"] = f"1 + {random.uniform(0.7, 0.92)}*{random.choice(['x', 'z', 'z**3'])}*{drive()}"
    else:
        fields["geometry.factor"] = f"1 + {random.uniform(0, 0.5)}*{pattern()}*{drive()}"

    is_banded = seed % 2 and kind != "shape" and "exp(2" not in str(fields)
    monopole = random.choice([0, 0, 0.5, -1])
    packet = {"theta": random.uniform(0, 3), "phi": random.uniform(0, 6), "kappa": random.uniform(12, 20)}
    return Case(
        lmax=int(random.integers(9, 18)) + 0.5 + monopole,
        monopole=monopole,
        method="banded" if is_banded else "pseudospectral",
        time={"start": start, "end": start + (0.25 if kind == "heavy" and seed % 3 else 1)},
        initial={"packet": packet},
        output={"snapshots": 4, "density": False},
        **fields,
    )


def distances(result, reference):
    """The relative L2 distance of each snapshot from that of a reference, which may have a higher lmax."""
    found, wanted = (np.stack([r.psi_minus, r.psi_plus], axis=1) for r in (result, reference))
    found = np.pad(found, [(0, 0), (0, 0), (0, wanted.shape[2] - found.shape[2])])
    return np.linalg.norm(found - wanted, axis=(1, 2)) / np.linalg.norm(wanted, axis=(1, 2))


def compared(kind, seed):
    """For RK4, a tolerance and the band-limit: the estimates, the true errors, and the error of the reference."""
    case = drawn_case(kind, seed)
    tried = drawn_case(kind, seed, start=10.0 ** (6 + seed % 3)) if kind == "late" else case
    steps = (40 + 20 * (seed % 4)) * (4 if kind == "heavy" else 1)
    with warnings.catch_warnings(action="ignore"):
        exact = solve(case.replace(time={"tolerance": 1e-10 if kind == "late" else 1e-8}))
        by_tolerance = solve(tried.replace(time={"tolerance": 1e-9 if kind == "late" else 1e-4}))
        by_steps = solve(tried.replace(time={"steps": steps}), force=True)
        # RK4 and a tolerance may step different forms of the equation, which differ by the truncation.
        same_form = by_steps.attributes["form"] == exact.attributes["form"]
        finer_steps = exact if same_form else solve(case.replace(time={"steps": 3 * steps}))
        wider = solve(case.replace(lmax=exact.lmax + 14, time={"tolerance": 1e-6}))
    return {
        "RK4": (by_steps.time_error, distances(by_steps, finer_steps), finer_steps.time_error),
        "tolerance": (by_tolerance.time_error, distances(by_tolerance, exact), exact.time_error),
        "truncation": (exact.truncation_error, distances(exact, wider), wider.time_error),
    }
