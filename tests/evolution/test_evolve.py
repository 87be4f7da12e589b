"""A user's own equation gets all that the Dirac equation has."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
from helpers import coarse_on_purpose, final, gap, random_field

from parswsh import Case, Field, InputError, evolve, open_result, solve

QUICK = {"end": 1.0, "max_step": 1.0}


def wave(t, u, v):
    return v, u.eth().eth_prime()


def waves(comm=None):
    u = random_field(4, 0, comm=comm)
    return u, 0 * u


def wave_error(result, u):
    exact = np.cos(np.sqrt(u.l * (u.l + 1)) * (result.time[-1] - result.time[0])) * u.coefficients
    return gap(result.fields()[0].coefficients, exact)


@pytest.mark.parametrize("stepping", [{}, {"steps": 400}, {"tolerance": 1e-11, "start": -1, "times": [0.3]}])
def test_the_wave_equation(stepping):
    calls, seen = [], []

    def counted(t, u, v):
        calls.append(t)
        return wave(t, u, v)

    result = evolve(counted, waves(), callback=lambda t, u, v: seen.append((t, u)), **QUICK, **stepping)
    assert wave_error(result, waves()[0]) < 10 * stepping.get("tolerance", 1e-8)
    assert (result.names, result.finished, result.evaluations[-1]) == (("u", "v"), True, len(calls))
    assert [t for t, _ in seen] == result.time.tolist()
    assert gap(np.array([u.coefficients for _, u in seen]), result.u) == 0
    assert not result.truncation_error.any()


@coarse_on_purpose
def test_the_dirac_equation_written_with_fields_gives_what_the_solver_gives():
    real = random_field(2, 0)
    factor, start = 1 + 0.05 * (real + real.conj()), (random_field(4.5, -0.5, seed=1), random_field(4.5, 0.5, seed=2))

    def rate(t, minus, plus):
        return (
            -1j * minus - factor * plus.eth_prime() + 0.5 * factor.eth_prime() * plus,
            1j * plus - factor * minus.eth() + 0.5 * factor.eth() * minus,
        )

    ours = evolve(rate, start, end=0.2, steps=4, max_step=1, snapshots=1, names=["psi_minus", "psi_plus"])
    initial = {"minus": start[0], "plus": start[1], "normalize": False}
    theirs = solve(Case(lmax=4.5, mass=1, geometry={"factor": factor}, time={"end": 0.2, "steps": 4}, initial=initial))
    assert gap(final(ours), final(theirs)) < 1e-13
    assert ours.truncation_error[-1] == pytest.approx(theirs.truncation_error[-1], rel=0.2)


def test_what_is_cut_off_gets_a_warning():
    z = Field.from_function(lambda theta, phi: np.cos(theta), 0, 1)
    start = Field.from_coefficients([1], 0, 0).resized(2)
    with pytest.warns(RuntimeWarning, match="under-resolved"):
        result = evolve(lambda t, u: 1j * z * u, start, **QUICK)
    right = evolve(lambda t, u: 1j * z * u, start.resized(10), **QUICK).fields()[0]
    lost = right - result.fields()[0]
    assert 0.5 < result.truncation_error[-1] / np.sqrt(lost.inner(lost).real) < 3


@pytest.mark.parametrize(
    ("source", "integral"),
    [
        (lambda t: np.exp(-(((t - 0.6137) / 1e-3) ** 2)), 1e-3 * np.sqrt(np.pi)),
        (lambda t: max(t - 0.5, 0) ** 11, 0.5**12 / 12),
        (lambda t: float(t > 0.37), 0.63),
    ],
)
def test_a_solution_can_grow_from_zero(source, integral):
    one = Field.from_coefficients([1], 0, 0)
    assert evolve(lambda t, u: source(t) * one, 0 * one, end=1).u[-1, 0] == pytest.approx(integral, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("rate", "options", "message"),
    [
        (lambda t, u, v: (v,), {}, r"returned 1 field\(s\), but the equation has 2"),
        (lambda t, u, v: v, {}, r"returned 1 field\(s\)"),
        (lambda t, u, v: None, {}, "returned None, not Fields"),
        (lambda t, u, v: (v, 0), {}, "type int for v, not a Field"),
        (lambda t, u, v: (v.coefficients, u), {}, "type ndarray for u"),
        (lambda t, u, v: (v, u.eth()), {}, "spin 1 for v, which has spin 0"),
        (lambda u, v: (v, u), {}, "must take the time and then 2"),
        (wave, {"names": ["u"]}, "2 different name"),
        (wave, {"names": ["u", "time"]}, "taken"),
        (wave, {"steps": 4, "tolerance": 1e-3}, "both steps and tolerance"),
        (wave, {"times": [2]}, "times: t = 2 lies outside"),
        (wave, {"start": 1}, "must be later"),
        (wave, {"max_walltime": "1:00"}, "seconds"),
        (wave, {"fields": [np.ones(4)]}, "must be a Field"),
    ],
)
def test_mistakes_are_named_and_leave_no_file(rate, options, message):
    with pytest.raises(InputError, match=message):
        evolve(rate, **{"fields": waves(), "output": "a.h5"} | QUICK | options)
    assert not list(Path().iterdir())


def forced(amplitude, stop_after=np.inf):
    def rate(t, u, v):
        if t > stop_after:
            os.kill(os.getpid(), signal.SIGUSR1)
        return v, u.eth().eth_prime() + amplitude * np.exp(-(((t - 0.13) / 0.002) ** 2)) * u

    return rate


def test_a_signal_stops_it_and_only_the_same_equation_resumes():
    handler, options = signal.getsignal(signal.SIGUSR1), {"end": 1, "snapshots": 1, "output": "a.h5", "resume": True}
    assert not evolve(forced(5, stop_after=0.2), waves(), **options).finished
    assert signal.getsignal(signal.SIGUSR1) == handler
    for rate, fields, changes, message in [
        (forced(6), waves(), {}, "the rate is not the one"),
        (lambda t, u, v: (v, 2 * u.eth().eth_prime()), waves(), {}, "the rate is not the one"),
        (forced(5), (2 * waves()[0], waves()[1]), {}, "the initial fields are not"),
        (forced(5), waves(), {"steps": 50}, "time.steps is 50 here"),
    ]:
        with pytest.raises(InputError, match=message):
            evolve(rate, fields, **options | changes)
    assert gap(evolve(forced(5), waves(), **options).u, evolve(forced(5), waves(), end=1, snapshots=1).u) < 1e-8
    with pytest.raises(InputError, match="the rate is not the one"):
        evolve(forced(6), waves(), **options)


@pytest.mark.mpi
def test_fields_of_mixed_bands_stop_resume_and_go_on_on_other_ranks(comm):
    def rate(t, u, v, w):
        return *wave(t, u, v), 1j * t * w

    def start(comm):
        return *waves(comm), random_field(1.5, -0.5, comm=comm)

    options = {"max_step": 1, "snapshots": 2, "output": "a.h5", "resume": True}
    if comm.rank == 0:
        assert not evolve(rate, start(None), end=0.2, max_walltime=0, **options).finished
    comm.Barrier()
    assert evolve(rate, start(comm), end=0.2, **options).finished
    result = evolve(rate, start(comm), end=0.4, **options)
    assert wave_error(result, start(comm)[0]) < 1e-7
    whole = open_result("a.h5")
    assert gap(whole.time, [0, 0.1, 0.2, 0.4]) < 1e-15
    assert gap(whole.fields()[2], np.exp(0.08j) * start(None)[2]) < 1e-7
