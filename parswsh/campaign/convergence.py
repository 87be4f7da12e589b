"""Errors and observed orders among the finished members of a sweep."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from parswsh.campaign.members import Member, shown
from parswsh.campaign.records import standing
from parswsh.cases.case import Case
from parswsh.cases.values import number
from parswsh.dirac.exact import exact_solution, has_exact_solution
from parswsh.dirac.setup import Setup
from parswsh.errors import InputError
from parswsh.harmonics.modes import doubled_lmax
from parswsh.parallel.team import ALONE
from parswsh.storage.result import Result
from parswsh.transform.field import Field

Spinor = Sequence[Field]

STEPS, TOLERANCE = "time.steps", "time.tolerance"

#: Runs whose time steps differ have an lmax_error only where it is so many times their time errors.
_CLEAR_OF_TIME_ERRORS = 10


@dataclass
class Row:
    """One member. What is undefined is None."""

    member: Member
    status: str
    note: str
    result: Result | None
    #: "exact", "self" for the run with the next more steps, or "tightest" for that with the lowest tolerance.
    reference: str | None = None
    error: float | None = None
    order: float | None = None
    epsilon_minus: float | None = None
    epsilon_plus: float | None = None
    lmax_error: float | None = None
    #: Why there is no lmax_error, or why to doubt it.
    lmax_note: str = ""

    @property
    def finished(self) -> Result:
        assert self.result is not None
        return self.result

    @property
    def case(self) -> Case:
        assert isinstance(self.member.case, Case)
        return self.member.case

    @property
    def steps(self) -> int:
        return int(self.finished.step[-1])

    def final(self, name: str) -> float | None:
        """One of the result's numbers at the end time, unless it is unknown."""
        value = math.nan if self.result is None else float(getattr(self.result, name)[-1])
        return None if math.isnan(value) else value


def _fineness(row: Row, along: str) -> float:
    """It grows towards the reference. A value that makes no sense might have been meant for that, and so is last."""
    given = row.member.varied.get(along)
    with contextlib.suppress(InputError):
        if along == "lmax":
            return doubled_lmax(given, along)
        value = row.member.values[row.member.columns[along]] if given is not None else 0
        return -number(value) if along == TOLERANCE else number(value)
    return math.inf


def _families(rows: Iterable[Row], along: str) -> list[list[Row]]:
    """The members, finished or not, that differ only in one key, from coarse to fine."""
    groups = defaultdict(list)
    for row in rows:
        groups[shown([value for key, value in row.member.varied.items() if key != along])].append(row)
    return [sorted(group, key=lambda row: _fineness(row, along)) for group in groups.values()]


def series(rows: Iterable[Row], along: str) -> dict[str, list[Row]]:
    """The finished members that differ only in one key, under a label made of the other values."""
    families = ([row for row in family if row.result] for family in _families(rows, along))
    return {family[0].member.label(without=[along]): family for family in families if family}


def relative_l2(psi: Spinor, reference: Spinor) -> float:
    def squared(fields: Iterable[Field]) -> float:
        return sum(field.inner(field).real for field in fields)

    return math.sqrt(squared(a - b for a, b in zip(psi, reference, strict=True)) / squared(reference))


def epsilon_r(field: Field, reference: Field) -> float | None:
    """The paper's largest |1 - φ/ψ|, on the paper's grid.

    Nodes where ψ is zero to round-off are left out: a symmetric solution may have its zeros exactly on them.
    """
    grid = (round(2 * field.lmax) + 4, round(2 * field.lmax) + 3)
    gap, size = np.abs((reference - field).values(*grid)), np.abs(reference.values(*grid))
    counted = size > 1e-11 * size.max()
    return float((gap[counted] / size[counted]).max()) if counted.any() else None


def self_consistent_order(steps: Sequence[int], ratio: float) -> float | None:
    """The p for which (h₀^p - h₁^p) / (h₁^p - h₂^p) is the ratio of two successive differences."""
    coarse, fine = math.log(steps[1] / steps[0]), math.log(steps[2] / steps[1])

    def predicted(p: float) -> float:
        return math.expm1(p * coarse) / -math.expm1(-p * fine)

    low, high = -15.0, 20.3  # lopsided, so that bisection never lands on p = 0
    if not predicted(low) < ratio < predicted(high):
        return None
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if predicted(middle) < ratio else (low, middle)
    return low


def _exact(row: Row) -> Spinor:
    result, start = row.finished, row.finished.fields(0)
    final = exact_solution(row.case.problem, result.l, np.array([f.coefficients for f in start]), result.time[-1])
    return [Field.from_coefficients(a, f.spin, f.lmax) for a, f in zip(final, start, strict=True)]


def _measure(row: Row, reference: Spinor, kind: str) -> None:
    psi = row.finished.fields()
    row.reference, row.error = kind, relative_l2(psi, reference)
    row.epsilon_minus, row.epsilon_plus = map(epsilon_r, psi, reference)


def _round_off(steps: int) -> float:
    """It adds up like a random walk. An error within a few dozen times of it is noise."""
    return 30 * math.ulp(1) * math.sqrt(steps)


def _in_steps(rows: list[Row]) -> None:
    """Fills in a series in the number of steps. An order stands on the row with the smaller of its two errors."""
    exact = rows[0].reference == "exact"
    for row, finer in pairwise(() if exact else rows):
        _measure(row, finer.finished.fields(), "self")
    for i, (coarse, fine) in enumerate(pairwise(rows)):
        steps = [row.steps for row in rows[i : i + (2 if exact else 3)]]
        if coarse.error and fine.error and min(coarse.error, fine.error) > _round_off(steps[-1]):
            ratio = coarse.error / fine.error
            fine.order = math.log(ratio, steps[1] / steps[0]) if exact else self_consistent_order(steps, ratio)


def _in_tolerance(looser: list[Row], tightest: Row) -> None:
    for row in looser:
        if row.result and tightest.result and not row.reference:
            _measure(row, tightest.result.fields(), "tightest")


def _error_at_lmax(row: Row) -> float:
    """The relative error that RK4 makes over the run in a mode of the highest frequency: (ω δt)⁵ / 120 a step."""
    turn = Setup.decide(row.case.problem, ALONE).frequency * row.case.schedule.span / row.steps
    return row.steps * turn**5 / 120


def _in_lmax(row: Row, highest: Row) -> None:
    """Runs with the same RK4 steps make the same time error in the modes that they share, so that cancels."""
    if not highest.result:
        row.lmax_note = f"its reference, {highest.member.name}, is {highest.status}"
        return
    gap = relative_l2(row.finished.fields(), highest.result.fields())
    own, other = (float(run.finished.time_error[-1]) for run in (row, highest))
    # Only runs that began in format 1 lack a time error, and those all have RK4 steps.
    if row.case.steps or (math.isnan(own) and math.isnan(other) and row.steps == highest.steps):
        row.lmax_error = gap
        if gap > _round_off(row.steps) and _error_at_lmax(row) > 1 / _CLEAR_OF_TIME_ERRORS:
            row.lmax_note = "the steps are too long for the modes above this lmax, so it may be off"
    elif gap > _CLEAR_OF_TIME_ERRORS * (own + other):
        row.lmax_error = gap
    elif math.isnan(own + other):
        row.lmax_note = "format 1 chose steps for each lmax, and kept no time errors. Give time.steps."
    else:
        row.lmax_note = f"it is below {gap + own + other:.0e}, where the time errors hide it"


def analyse(members: Sequence[Member], folder: Path) -> list[Row]:
    """A row for each member. Those of a search for eigenmodes have no errors to be measured."""
    rows = [Row(member, *standing(folder, member)) for member in members]
    if members[0].search is not None:
        return rows
    for row in rows:
        if row.result and has_exact_solution(row.case.problem):
            _measure(row, _exact(row), "exact")
    for family in series(rows, STEPS).values():
        _in_steps(family)
    for *looser, tightest in _families(rows, TOLERANCE):
        _in_tolerance(looser, tightest)
    for *lower, highest in _families(rows, "lmax"):
        for row in lower:
            if row.result:
                _in_lmax(row, highest)
    return rows
