"""Runs the members of a sweep on groups of ranks.

Each group goes down the same list, longest run first, and takes what no other has claimed. A claim is the
making of a folder, which is atomic on every file system, so no rank is needed to hand out work.
"""

import contextlib
import math
import shutil
import tempfile
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from parswsh.campaign.members import Member
from parswsh.campaign.records import Standing, note_path, result_path, standing, write_note
from parswsh.campaign.rounds import Nodes, working_memory
from parswsh.cases.case import Case
from parswsh.errors import BlowUpError, BusyError, ConvergenceError, InputError, StepCollapseError, UnstableStepError
from parswsh.evolution.job.progress import Reporter, in_seconds
from parswsh.evolution.job.stopping import Alarm
from parswsh.evolution.loop import Options
from parswsh.parallel.team import Team, WriteError


@dataclass(frozen=True)
class _Plan:
    """What is known of a member before any runs."""

    is_finished: bool = False
    #: That of the round in which it runs.
    stride: int = 1
    #: Why it fits no round.
    refusal: InputError | None = None


class _WarningCollector(Reporter):
    """Keeps a run's warnings for the one line that a sweep prints about it."""

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def warn(self, message: str) -> None:
        self.warnings.append(message)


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
    def _group_number(self) -> int:
        return self.team.rank // self.ranks_per_run

    @property
    def _group(self) -> Team:
        return self.team.split(("sweep", self.ranks_per_run), self._group_number)

    def run(self, members: Sequence[Member]) -> dict[str, Standing]:
        """Collective. Returns the outcome of each member that was taken up, by its name and without its result."""
        team = self.team
        group = self._group
        nodes = Nodes.of(team, self.ranks_per_run)
        plans = self._plans(members, nodes)

        outcomes: dict[str, Standing] = {}
        with self._claims() as claims:
            order = team.on_root(lambda: self._in_order(members))
            for stride in sorted({plan.stride for plan in plans}):
                queue = deque(index for index in order if plans[index].stride == stride)
                if stride > 1:
                    at_once = math.ceil(nodes.groups / stride)
                    self.reporter.say(f"for lack of memory, {len(queue)} member(s) run {at_once} at a time")
                if self._group_number % stride == 0:
                    outcomes |= self._work_through(queue, claims, members, plans)
                team.patient_barrier()

        of_groups = team.gather(outcomes if group.is_root else {})
        return {name: outcome for of_group in of_groups for name, outcome in of_group.items()}

    def _plans(self, members: Sequence[Member], nodes: Nodes) -> list[_Plan]:
        """The ranks share the looking. Raises InputError if no member fits the memory."""
        team = self.team
        own = [self._plan(member, nodes) for member in members[team.rank :: team.size]]
        team.patient_barrier()
        of_ranks = team.gather(own)
        plans = [of_ranks[index % team.size][index // team.size] for index in range(len(members))]
        refusals = [plan.refusal for plan in plans if plan.refusal]
        if len(refusals) == len(members):
            raise refusals[0]
        return plans

    def _plan(self, member: Member, nodes: Nodes) -> _Plan:
        if self.alarm.reason():
            return _Plan()  # it will not be started
        if standing(self.folder, member).status == "finished":
            return _Plan(is_finished=True)
        if nodes.groups == 1:
            return _Plan()  # a single group is the whole job, and each run checks the memory of its own ranks
        stride = nodes.stride_for(working_memory(member, self.ranks_per_run))
        return _Plan(refusal=stride) if isinstance(stride, InputError) else _Plan(stride=stride)

    def _in_order(self, members: Sequence[Member]) -> list[int]:
        """The longest first. One that went wrong before goes last, in case it brings the job down again."""

        def place(index: int) -> tuple[bool, float]:
            return note_path(self.folder, members[index]).exists(), -members[index].cost

        return sorted(range(len(members)), key=place)

    @contextlib.contextmanager
    def _claims(self) -> Iterator[Path]:
        """The folder for this job's claims. Whichever rank meets an error removes it, since the job then ends."""

        def make() -> Path:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                return Path(tempfile.mkdtemp(prefix=".claims-", dir=self.folder))
            except OSError as error:
                raise InputError(
                    f"cannot write in the folder {self.folder}: {error.strerror}. Choose another --output."
                ) from None

        claims = self.team.on_root(make)
        try:
            yield claims
        except BaseException:
            shutil.rmtree(claims, ignore_errors=True)
            raise
        self.team.on_root(lambda: shutil.rmtree(claims, ignore_errors=True))

    def _work_through(
        self, queue: deque[int], claims: Path, members: Sequence[Member], plans: Sequence[_Plan]
    ) -> dict[str, Standing]:
        """This group's part of one round."""
        group = self._group
        outcomes: dict[str, Standing] = {}
        while True:
            claim = group.on_root(partial(_claim_next, claims, queue))
            if claim is None:
                return outcomes
            index, trouble = claim
            member = members[index]
            if group.max(self.alarm.reason()):
                return outcomes | {member.name: Standing("stopped")}

            if plans[index].is_finished:
                outcome = Standing("finished", "already")
            elif trouble:
                outcome = Standing("failed", trouble)
            else:
                outcome = self._attempt(member, plans[index].refusal)
            outcomes[member.name] = outcome
            if group.is_root:
                remark = f"({outcome.note})" if outcome.status in ("failed", "unstable") else outcome.note
                # One write with its newline, so that the lines of groups do not mix.
                print(f"{member.name}: {outcome.status} {remark}\n", end="", flush=True)
            if outcome.status == "stopped":
                return outcomes

    def _attempt(self, member: Member, refusal: InputError | None) -> Standing:
        """Runs, resumes or extends one member."""
        group = self._group
        began = time.monotonic()
        collector = _WarningCollector()
        group.on_root(lambda: note_path(self.folder, member).unlink(missing_ok=True))
        if not isinstance(member.case, Case):
            return self._failure(member, member.case)
        if refusal:
            return self._failure(member, refusal)

        options = Options(result_path(self.folder, member), resume=True, alarm=self.alarm)
        try:
            result = member.task.run(member.case, group, options, collector, self.threads)
        except BusyError:
            return Standing("busy", "in another job")
        except Exception as error:
            return self._failure(member, error)
        status = "finished" if result is not None and result.finished else "stopped"
        return Standing(status, "; ".join([f"in {in_seconds(time.monotonic() - began)}", *collector.warnings]))

    def _failure(self, member: Member, error: Exception) -> Standing:
        """Notes what went wrong. It raises the error again if only this rank of the group knows of it."""
        group = self._group
        known_to_all = isinstance(error, InputError | BlowUpError | ConvergenceError)
        reason = str(error) if known_to_all else repr(error)
        if isinstance(error, WriteError):
            known_to_all = error.ranks == group.size
        if isinstance(error, OSError):
            reason = f"{error}. If the disk is full, make room and run the sweep again: what was saved is safe."

        # Steps that are too long are the expected coarse end of a sweep. A tolerance that fails is not.
        is_coarse = isinstance(error, UnstableStepError | BlowUpError) and not isinstance(error, StepCollapseError)
        failure = Standing("unstable" if is_coarse else "failed", reason)
        if group.is_root or not known_to_all:
            write_note(self.folder, member, failure)
        if not known_to_all and group.size > 1:
            raise error  # the rest of the group is waiting in a collective, so the job must end
        return failure


def _claim_next(claims: Path, queue: deque[int]) -> tuple[int, str] | None:
    """Takes members off a group's queue until one is still free. Returns it, and why it cannot be claimed, if so."""
    while queue:
        index = queue.popleft()
        try:
            (claims / str(index)).mkdir()
        except FileExistsError:
            continue
        except OSError as error:
            return index, f"cannot write in {claims.parent}: {error.strerror}. Make room, and run the sweep again."
        return index, ""
    return None
