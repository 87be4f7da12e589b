"""Errors and observed orders among the finished members of a sweep."""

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
from parswsh.dirac.exact import exact_solution, has_exact_solution
from parswsh.storage.result import Result
from parswsh.transform.field import Field

Spinor = Sequence[Field]


@dataclass
class Row:
    """One member. What is undefined is None."""

    member: Member
    status: str
    note: str
    result: Result | None
    #: "exact", or "self" for the run with the next more steps.
    reference: str | None = None
    error: float | None = None
    order: float | None = None
    epsilon_minus: float | None = None
    epsilon_plus: float | None = None
    lmax_error: float | None = None

    @property
    def finished(self) -> Result:
        assert self.result is not None
        return self.result

    @property
    def steps(self) -> int:
        return int(self.finished.step[-1])


def series(rows: Iterable[Row], along: str) -> dict[str, list[Row]]:
    """The finished runs that differ only in one varied value, under a label made of the others."""
    groups = defaultdict(list)
    for row in rows:
        if row.result:
            others = (f"{name} = {shown(value)}" for name, value in row.member.values.items() if name != along)
            groups[", ".join(others)].append(row)
    return {label: sorted(group, key=lambda row: (row.finished.lmax, row.steps)) for label, group in groups.items()}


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


def _exact(case: Case, result: Result) -> Spinor:
    start = result.fields(0)
    final = exact_solution(case.problem, result.l, np.array([f.coefficients for f in start]), result.time[-1])
    return [Field.from_coefficients(a, f.spin, f.lmax) for a, f in zip(final, start, strict=True)]


def _measure(row: Row, reference: Spinor, kind: str) -> None:
    psi = row.finished.fields()
    row.reference, row.error = kind, relative_l2(psi, reference)
    row.epsilon_minus, row.epsilon_plus = map(epsilon_r, psi, reference)


def _clear_of_round_off(row: Row, steps: int) -> bool:
    """Round-off adds up like a random walk. An order taken within a few dozen times of it would be noise."""
    return row.error is not None and row.error > 30 * math.ulp(1) * math.sqrt(steps)


def _in_time(rows: list[Row]) -> None:
    """Fills in a series in the number of steps. An order stands on the row with the smaller of its two errors."""
    case = rows[0].member.case
    assert isinstance(case, Case)
    exact = has_exact_solution(case.problem)
    for row, finer in zip(rows, [*rows[1:], None], strict=True):
        if exact:
            _measure(row, _exact(case, row.finished), "exact")
        elif finer:
            _measure(row, finer.finished.fields(), "self")
    for i, (coarse, fine) in enumerate(pairwise(rows)):
        steps = [row.steps for row in rows[i : i + (2 if exact else 3)]]
        if coarse.error and fine.error and all(_clear_of_round_off(row, steps[-1]) for row in (coarse, fine)):
            ratio = coarse.error / fine.error
            fine.order = math.log(ratio, steps[1] / steps[0]) if exact else self_consistent_order(steps, ratio)


def analyse(members: list[Member], folder: Path) -> list[Row]:
    rows = [Row(member, *standing(folder, member)) for member in members]
    for group in series(rows, along="steps").values():
        _in_time(group)
    for *coarser, finest in series(rows, along="lmax").values():
        for row in coarser:
            row.lmax_error = relative_l2(row.finished.fields(), finest.finished.fields())
    return rows
