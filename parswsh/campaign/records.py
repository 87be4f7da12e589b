"""What a sweep's folder says of each member. One that went wrong has a note beside its result."""

from pathlib import Path
from typing import NamedTuple

from parswsh.campaign.members import Member
from parswsh.cases.case import Case
from parswsh.cases.identity import case_differences
from parswsh.errors import InputError
from parswsh.storage.result import Result, open_result


class Standing(NamedTuple):
    #: "finished", "stopped", "pending", "unstable" or "failed".
    status: str
    note: str = ""
    result: Result | None = None


def result_path(folder: Path, member: Member) -> Path:
    return folder / f"{member.name}.h5"


def note_path(folder: Path, member: Member) -> Path:
    return folder / f"{member.name}.txt"


def record(folder: Path, member: Member, status: str, cause: object) -> None:
    note_path(folder, member).write_text(f"{status}: {cause}\n", encoding="utf-8")


def standing(folder: Path, member: Member) -> Standing:
    if not isinstance(member.case, Case):
        return Standing("failed", str(member.case))
    if note_path(folder, member).exists():
        status, _, note = note_path(folder, member).read_text(encoding="utf-8", errors="replace").partition(": ")
        return Standing("unstable" if status == "unstable" else "failed", note.strip())
    if not result_path(folder, member).exists():
        return Standing("pending")
    try:
        result = open_result(result_path(folder, member))
    except InputError as error:
        return Standing("failed", str(error))
    if not result.finished:
        return Standing("stopped")
    if changes := case_differences(result, member.case):
        return Standing("failed", f"its file holds another case: {'; '.join(changes)}")
    return Standing("finished", result=result)
