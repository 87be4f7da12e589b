"""Runs the members of a sweep on groups of ranks.

Each group goes down the same list, longest run first, and takes what no other has claimed. A claim is the
making of a folder, which is atomic on every file system, so no rank is needed to hand out work.
"""

import math
import shutil
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from parswsh.campaign.members import Member
from parswsh.campaign.records import note_path, record, result_path, standing
from parswsh.campaign.rounds import Nodes, working_memory
from parswsh.cases.case import Case
from parswsh.drivers.eigenmodes import find_modes
from parswsh.drivers.solve import simulate
from parswsh.errors import BlowUpError, BusyError, ConvergenceError, InputError, StepCollapseError, UnstableStepError
from parswsh.evolution.loop import Options
from parswsh.evolution.progress import Reporter, in_seconds
from parswsh.evolution.stopping import Alarm
from parswsh.parallel.team import Team


class _Quiet(Reporter):
    """Keeps a run's warnings for the one line that a sweep prints about it."""

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def warn(self, message: str) -> None:
        self.warnings.append(message)


def _make_claims(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=".claims-", dir=folder))
    except OSError as error:
        raise InputError(f"cannot write in the folder {folder}: {error.strerror}. Choose another --output.") from None


def _claim(claims: Path, queue: list[int]) -> int | None:
    """Takes members off this group's queue until one is still free."""
    while queue:
        try:
            (claims / str(index := queue.pop())).mkdir()
        except FileExistsError:
            continue
        return index
    return None


@dataclass(frozen=True)
class Dispatcher:
    """Runs members into a folder, on a team that is split into groups."""

    folder: Path
    team: Team
    ranks_per_run: int
    threads: int
    alarm: Alarm
    reporter: Reporter

    @property
    def _group(self) -> Team:
        return self.team.split(("sweep", self.ranks_per_run), self.team.rank // self.ranks_per_run)

    def run(self, members: Sequence[Member]) -> set[str]:
        """Collective. Returns the statuses that came up, with "stopped" if the alarm cut the sweep short."""
        team, group, nodes = self.team, self._group, Nodes.of(self.team, self.ranks_per_run)
        strides = self._strides(members, nodes)
        claims = team.on_root(lambda: _make_claims(self.folder))

        def priority(index: int) -> tuple[bool, float, int]:
            # One that went wrong before goes last, in case it brings the job down again.
            return not note_path(self.folder, members[index]).exists(), members[index].cost, -index

        order = team.on_root(lambda: sorted(range(len(members)), key=priority))
        rounds = [stride if isinstance(stride, int) else 1 for stride in strides]
        statuses: set[str] = set()
        for stride in sorted(set(rounds)):
            queue = [index for index in order if rounds[index] == stride]
            if stride > 1:
                at_once = math.ceil(nodes.groups / stride)
                self.reporter.say(f"for lack of memory, {len(queue)} member(s) run {at_once} at a time")
            if team.rank // self.ranks_per_run % stride:
                queue.clear()
            while "stopped" not in statuses and (index := group.on_root(partial(_claim, claims, queue))) is not None:
                if group.max(self.alarm.reason()):
                    statuses.add("stopped")
                    break
                status, remark = self._attempt(members[index], strides[index])
                statuses.add(status)
                if group.is_root:
                    print(f"{members[index].name}: {status} {remark}\n", end="", flush=True)
            team.patient_barrier()
        team.on_root(lambda: shutil.rmtree(claims))
        return set().union(*team.gather(statuses))

    def _strides(self, members: Sequence[Member], nodes: Nodes) -> list[int | InputError | None]:
        """For each member its stride, why it fits no round, or None if it is finished. The ranks share the looking."""

        def stride(member: Member) -> int | InputError | None:
            if self.alarm.reason():
                return 1  # it will not be started
            if standing(self.folder, member).status == "finished":
                return None
            # A single group is the whole job, and each run checks the memory of its own ranks.
            return 1 if nodes.groups == 1 else nodes.stride_for(working_memory(member, self.ranks_per_run))

        team = self.team
        own = [stride(member) for member in members[team.rank :: team.size]]
        team.patient_barrier()
        shares = team.gather(own)
        strides = [shares[i % team.size][i // team.size] for i in range(len(members))]
        refusals = [stride for stride in strides if isinstance(stride, InputError)]
        if len(refusals) == len(members):
            raise refusals[0]
        return strides

    def _attempt(self, member: Member, stride: int | InputError | None) -> tuple[str, str]:
        """Runs, resumes or extends one member. Returns its status, and a remark."""
        group, began, quiet = self._group, time.monotonic(), _Quiet()
        group.on_root(lambda: note_path(self.folder, member).unlink(missing_ok=True))
        if stride is None:
            return "finished", "already"
        try:
            if not isinstance(member.case, Case):
                raise member.case
            if isinstance(stride, InputError):
                raise stride
            options = Options(result_path(self.folder, member), resume=True, alarm=self.alarm)
            if member.wanted:
                result = find_modes(member.case, member.wanted, group, options, quiet, threads=self.threads)
            else:
                result = simulate(member.case, group, options, quiet, threads=self.threads)
        except BusyError:
            return "busy", "in another job"
        except Exception as error:
            # Steps that are too long are the expected coarse end of a sweep. A tolerance that fails is not.
            coarse = isinstance(error, UnstableStepError | BlowUpError) and not isinstance(error, StepCollapseError)
            status = "unstable" if coarse else "failed"
            shared = isinstance(error, InputError | BlowUpError | ConvergenceError)
            if group.is_root or not shared:
                record(self.folder, member, status, error if shared else repr(error))
            if not shared and group.size > 1:
                raise  # the rest of the group is waiting in a collective, so the job must end
            return status, f"({error})"
        remarks = "; ".join([f"in {in_seconds(time.monotonic() - began)}", *quiet.warnings])
        return ("finished" if result and result.finished else "stopped"), remarks
