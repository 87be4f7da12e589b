"""The densities of states of a sweep: one for each member, or the mean over the values of one key."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parswsh.arrays import Reals
from parswsh.campaign.rows import Row, families
from parswsh.campaign.tasks import Density
from parswsh.cases.text import Settings


@dataclass(frozen=True)
class DensityGroup:
    """The members that make one curve. Only those that are finished count in it."""

    rows: Sequence[Row]
    #: The key in which they differ, or None for a member by itself.
    averaged_key: str | None

    @property
    def finished(self) -> list[Row]:
        return [row for row in self.rows if row.is_finished]

    @property
    def values(self) -> Settings:
        """The varied values that they share, by their columns."""
        member = (self.finished or self.rows)[0].member
        return {member.columns[key]: member.value(key) for key in member.varied if key != self.averaged_key}

    @property
    def label(self) -> str:
        return (self.finished or self.rows)[0].member.label(without=[self.averaged_key or ""])

    @property
    def worst(self) -> Row:
        """The first member that is unfinished, or else the first with a warning."""
        return min(self.rows, key=lambda row: (row.is_finished, not row.note))

    def columns(self) -> dict[str, Reals]:
        """A number for each energy, by the name of its column. It is empty if no member is finished."""
        results = [row.finished for row in self.finished]
        if not results:
            return {}
        totals = np.array([result.total for result in results])
        columns = {
            "energy": results[0].energies,
            "total": totals.mean(axis=0),
            "error": _standard_error(totals) if self.averaged_key else results[0].error,
            "truncation_error": np.max([result.truncation_error for result in results], axis=0),
        }
        for probe in range(results[0].local.shape[1]):
            local = np.array([result.local[:, probe] for result in results])
            columns[f"local_{probe}"] = local.mean(axis=0)
            if self.averaged_key:
                columns[f"local_{probe}_error"] = _standard_error(local)
        return columns


def _standard_error(members: Reals) -> Reals:
    """Of the mean of some rows. Each member has its own random vectors, so the scatter includes their errors."""
    if len(members) < 2:
        return np.full(members.shape[1], np.nan)
    return np.asarray(members.std(axis=0, ddof=1) / math.sqrt(len(members)))


def density_groups(rows: Sequence[Row]) -> list[DensityGroup]:
    task = rows[0].member.task
    assert isinstance(task, Density)
    if task.averaged_key is None:
        return [DensityGroup([row], None) for row in rows]
    return [DensityGroup(family, task.averaged_key) for family in families(rows, task.averaged_key)]
