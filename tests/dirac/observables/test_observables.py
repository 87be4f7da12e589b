"""The energy, the current, the series and moving packets, against quadrature and closed forms."""

import numpy as np
import pytest
from helpers import METHODS, coarse_on_purpose, gap, small

from parswsh import Case, solve

NODES, WEIGHTS = np.polynomial.legendre.leggauss(50)
THETA = np.arccos(NODES)[:, None]
PHI = np.linspace(0, 2 * np.pi, 100, endpoint=False)
POSITION = {"observe": {"x": "x", "y": "y", "z": "z"}, "series": 2, "snapshots": 1, "density": False}


def integral(values):
    return 2 * np.pi * WEIGHTS @ values.mean(axis=1)


@pytest.mark.parametrize("method", METHODS)
def test_the_energy_of_the_static_case_is_right_and_conserved(method):
    """The value is from a dense matrix of Jacobi polynomials."""
    result = solve(small(lmax=32.5, method=method, time={"end": 1, "tolerance": 1e-10}, output={"series": 7}))
    assert gap([*result.energy, *result.series["energy"]], -0.96683888609) < 1e-10


@pytest.mark.parametrize(
    ("method", "monopole", "clock"),
    [*((method, monopole, "t") for method in METHODS for monopole in (0, -0.5)), ("pseudospectral", 0, "min(t, 0.2)")],
)
def test_the_series_and_the_current_are_what_the_fields_give(method, monopole, clock):
    """With a kink in F, the pseudo-spectral method evolves χ."""
    seen = []
    probes = [[1.0, 0.5], [0, 2], [np.pi, 7]]
    case = Case(
        lmax=28.5 + monopole,
        monopole=monopole,
        method=method,
        mass=1,
        parameters={"a": 0.2},
        geometry={"factor": f"1 + a * x * (1 + {clock})"},
        time={"end": 0.3},
        initial={"packet": {"theta": 1, "phi": 0.3, "kappa": 20, "momentum": [1, "10 * a"]}},
        output={"snapshots": 2, "series": 4, "observe": {"f": "z * t + a"}, "probes": probes, "current": True},
    )
    result = solve(case, callback=lambda t, minus, plus: seen.append((t, minus, plus)))
    assert [t for t, *_ in seen] == result.time.tolist() == result.series["time"][::2].tolist()

    def chi(t, *fields):
        t = t if clock == "t" else min(t, 0.2)
        return np.array([f.at(THETA, PHI) for f in fields]) / (1 + 0.2 * np.sin(THETA) * np.cos(PHI) * (1 + t))

    for i, (t, minus, plus) in enumerate(seen):
        entry = {name: values[2 * i] for name, values in result.series.items()}
        now = chi(t, minus, plus)
        assert entry["charge"] == pytest.approx(1, abs=1e-8)
        assert gap(entry["overlap"], integral((chi(*seen[0]).conj() * now).sum(axis=0))) < 1e-12
        assert gap(entry["f"], integral((np.cos(THETA) * t + 0.2) * (np.abs(now) ** 2).sum(axis=0))) < 1e-12
        assert gap(entry["probes"], np.array([[minus.at(*x), plus.at(*x)] for x in probes])) < 1e-12
        on_grid = [field.at(result.theta[::9, None], result.phi[::9]) for field in (minus, plus)]
        assert gap(result.current[i, ::9, ::9], 2 * on_grid[0].conj() * on_grid[1]) < 1e-12


@pytest.mark.parametrize("mass", [4, 0, -4])
@pytest.mark.parametrize(("momentum", "axis", "sign"), [([0, 12], "y", 1), ([12, 0], "z", -1)])
def test_a_packet_moves_along_its_momentum_with_positive_energy(mass, momentum, axis, sign):
    packet = {"theta": "pi/2", "phi": 0, "kappa": 24, "momentum": momentum}
    result = solve(Case(lmax=48.5, mass=mass, time={"end": 0.5}, initial={"packet": packet}, output=POSITION))
    energy = np.hypot(12, mass)
    series = result.series
    assert result.energy[0] == pytest.approx(energy, rel=0.05)
    assert sign * series[axis][-1] == pytest.approx(np.sin(0.5 * 12 / energy), rel=0.1)
    assert abs(series["y" if axis == "z" else "z"][-1]) < 0.03


@pytest.mark.parametrize("changes", [{"geometry.factor": 2}, {"vector_potential": [0, 3, -2]}, {"monopole": 1}])
def test_the_momentum_is_the_kinetic_one(changes):
    packet = {"theta": "pi/2", "phi": 0, "kappa": 24, "momentum": [0, 12]}
    result = solve(Case(lmax=48.5, mass=4, time={"end": 1e-3}, initial={"packet": packet}, output=POSITION, **changes))
    assert result.energy[0] == pytest.approx(np.hypot(12, 4), rel=0.05)


def test_on_a_surface_a_packet_and_a_probe_keep_their_places():
    """A sphere of radius 2, off centre, whose points have been slid along the meridians."""
    angle = "(theta + 0.3 * sin(theta))"
    surface = [f"1 + 2 * sin({angle}) * cos(phi)", f"2 * sin({angle}) * sin(phi)", f"2 * cos({angle})"]
    packet = {"theta": 1, "phi": 2, "kappa": 24, "momentum": [2, 3]}
    output = POSITION | {"probes": [[1, 2]]}
    case = Case(lmax=40.5, mass=1, potential="z", time={"end": 0.5}, initial={"packet": packet}, output=output)
    slid = solve(case.replace(geometry={"surface": surface}))
    theta = 1 + 0.3 * np.sin(1)
    changes = {"geometry.factor": 0.5, "potential": "2 * z", "initial.packet.theta": theta}
    plain = solve(case.replace(changes, output={"probes": [[theta, 2]]}))
    assert gap(slid.series["x"], 1 + 2 * plain.series["x"]) < 1e-7
    assert gap(slid.series["z"], 2 * plain.series["z"]) < 1e-7
    assert gap(np.abs(slid.series["probes"]), np.abs(plain.series["probes"])) < 1e-7
    assert gap(np.linalg.norm(slid.surface - np.array([1, 0, 0])[:, None, None], axis=0), 2) < 1e-9


@pytest.mark.parametrize("monopole", [0, 0.5])
def test_a_bounce_flips_the_share_that_rosen_and_zener_found(monopole):
    l = 1.5 + monopole
    mass = 0.3
    case = Case(
        lmax=l,
        monopole=monopole,
        mass=mass,
        geometry={"factor": "0.7 / cosh(t)"},
        time={"start": -24, "end": 24},
        initial={"minus": [[l, l, 1]]},
        output={"snapshots": 1},
    )
    result = solve(case)
    k = 0.7 * np.sqrt((l + 0.5) ** 2 - monopole**2)
    share = abs(result.psi_plus[-1, -1] / result.psi_minus[0, -1]) ** 2
    assert share == pytest.approx((np.sin(np.pi * k) / np.cosh(np.pi * mass)) ** 2, abs=1e-8)


@pytest.mark.mpi
@coarse_on_purpose
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("drive", ["1", "heaviside(t - 0.02)"])
def test_a_tolerance_with_all_observables_gives_the_serial_answer(comm, method, drive):
    output = {"snapshots": 1, "series": 2, "observe": {"z": "z"}, "probes": [[1, 2]], "current": True}
    fields = {"vector_potential": ["-y", "x", 0], "geometry": {"factor": f"1 + 0.2 * z * {drive}"}}
    case = small(lmax=4.5, method=method, time={"end": 0.04, "tolerance": 1e-6}, output=output, **fields)
    serial = solve(case)
    result = solve(case, comm=comm)
    assert gap(result.fields()[1].all_coefficients(), serial.psi_plus[-1]) < 1e-12
    assert gap(result.current, serial.current[:, np.searchsorted(serial.theta, result.theta)]) < 1e-12
    for name in ("energy", "time_error", "truncation_error", "evaluations"):
        assert gap(getattr(result, name), getattr(serial, name)) < 1e-11
    for name, values in serial.series.items():
        assert gap(result.series[name], values) < 1e-12
