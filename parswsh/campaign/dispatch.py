"""Runs the members of a sweep on groups of ranks.

Each group goes down the same list, longest run first, and takes what no other has claimed. A claim is the
making of a folder, which is atomic on every file system, so no rank is needed to hand out work.
"""

import shutil
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from parswsh.campaign.members import Member
from parswsh.campaign.records import note_path, record, result_path, standing
from parswsh.cases.case import Case
from parswsh.cases.solve import simulate
from parswsh.errors import BlowUpError, BusyError, InputError, UnstableStepError
from parswsh.evolution.loop import Options
from parswsh.evolution.progress import Reporter, in_seconds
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


def _attempt(member: Member, folder: Path, group: Team, options: Options) -> tuple[str, str]:
    """Runs or resumes one member. Returns its status, and a remark."""
    if group.on_root(lambda: standing(folder, member).status) == "finished":
        return "finished", "already"
    began, quiet = time.monotonic(), _Quiet()
    try:
        if not isinstance(member.case, Case):
            raise member.case
        group.on_root(lambda: note_path(folder, member).unlink(missing_ok=True))
        result = simulate(member.case, group, replace(options, output=result_path(folder, member), resume=True), quiet)
    except BusyError:
        return "busy", "in another job"
    except Exception as error:
        status = "unstable" if isinstance(error, UnstableStepError | BlowUpError) else "failed"
        shared = isinstance(error, InputError | BlowUpError)
        if group.is_root or not shared:
            record(folder, member, status, error if shared else repr(error))
        if not shared and group.size > 1:
            raise  # the rest of the group is waiting in a collective, so the job must end
        return status, f"({error})"
    remarks = "; ".join([f"in {in_seconds(time.monotonic() - began)}", *quiet.warnings])
    return ("finished" if result.finished else "stopped"), remarks


def dispatch(members: list[Member], folder: Path, team: Team, ranks_per_run: int, options: Options) -> set[str]:
    """Collective. Returns the statuses that came up, with "stopped" if the alarm cut the sweep short."""
    group = team.split(("sweep", ranks_per_run), team.rank // ranks_per_run)
    claims = team.on_root(lambda: _make_claims(folder))

    def priority(index: int) -> tuple[bool, float, int]:
        # One that went wrong before goes last, in case it brings the job down again.
        return not note_path(folder, members[index]).exists(), members[index].cost, -index

    queue = team.on_root(lambda: sorted(range(len(members)), key=priority))
    statuses: set[str] = set()
    while "stopped" not in statuses and (index := group.on_root(partial(_claim, claims, queue))) is not None:
        if group.max(options.alarm.reason()):
            statuses.add("stopped")
            break
        status, remark = _attempt(members[index], folder, group, options)
        statuses.add(status)
        if group.is_root:
            print(f"{members[index].name}: {status} {remark}\n", end="", flush=True)
    team.patient_barrier()
    team.on_root(lambda: shutil.rmtree(claims))
    return set().union(*team.gather(statuses))
