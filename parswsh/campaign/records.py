"""What a sweep's folder says of each member. One that went wrong has a note beside its result."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from parswsh.campaign.members import Member, file_name
from parswsh.cases.case import Case
from parswsh.drivers.earlier import EarlierSnapshot
from parswsh.drivers.eigenmodes import mode_warnings, search_differences
from parswsh.drivers.identity import case_differences, stored_settings
from parswsh.drivers.log import accuracy_warnings
from parswsh.errors import InputError
from parswsh.evolution.output import is_whole, peek
from parswsh.storage.result import Result

_SOURCE = "initial.file"


class Standing(NamedTuple):
    """Only a finished member has a result, and its note holds the warnings of its run."""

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


def _differences(result: Result, member: Member, case: Case) -> list[str]:
    return search_differences(result, case, member.wanted) if member.wanted else case_differences(result, case)


def _warnings(result: Result, case: Case) -> list[str]:
    said = str(result.attributes.get("warnings", "")).splitlines()
    if result.kind == "eigen":
        return [*said, *mode_warnings(result)]
    steps = stored_settings(result).get("time.steps")  # which format 1 may have chosen for the case
    schedule = replace(case.schedule, steps=steps, tolerance=None) if steps else case.schedule
    return [*said, *accuracy_warnings(result, schedule)]


def _of_file(path: Path, member: Member, case: Case) -> Standing:
    if not path.exists():
        return Standing("pending")
    result = peek(path)
    if changes := _differences(result, member, case):
        raise InputError(f"its file holds another case: {'; '.join(changes)}. Remove it, or choose another --output.")
    if not member.wanted and (end := result.planned_times[-1]) < case.schedule.end:
        return Standing("stopped", f"its file ends at t = {end:g}. Run the sweep again to make it longer.")
    if is_whole(result):
        return Standing("finished", " ".join(_warnings(result, case)), result)
    return Standing("stopped", "its file is damaged. Run the sweep again to mend it." if result.finished else "")


def standing(folder: Path, member: Member) -> Standing:
    """A member is finished only if its file is of its very case, reaches its end, and passes all its checksums."""
    if not isinstance(member.case, Case):
        return Standing("failed", str(member.case))
    try:
        found = _of_file(result_path(folder, member), member, member.case)
    except InputError as error:
        return Standing("failed", str(error))
    if found.status != "finished" and note_path(folder, member).exists():
        status, _, note = note_path(folder, member).read_text(encoding="utf-8", errors="replace").partition(": ")
        return Standing("unstable" if status == "unstable" else "failed", note.strip())
    return found


def source_troubles(folder: Path, members: Sequence[Member]) -> Iterator[tuple[Member, InputError | str]]:
    """For the members that have yet to read their initial.file: why they cannot, or a warning about it."""
    for member in members:
        if isinstance(member.case, Case) and not member.wanted and not result_path(folder, member).exists():
            try:
                source = EarlierSnapshot.of(member.case)
            except InputError as error:
                yield member, error
            else:
                yield from ((member, warning) for warning in (source.warnings if source else ()))


def with_former_names(folder: Path, members: list[Member]) -> list[Member]:
    """A varied initial.file puts its whole path in a member's name. This finds the files again after a move."""
    if _SOURCE not in members[0].varied:
        return members
    found, column = list(members), members[0].columns[_SOURCE]
    lacking = [i for i, member in enumerate(members) if not result_path(folder, member).exists()]
    strays = set(folder.glob("*.h5")) - {result_path(folder, member) for member in members}
    for path in sorted(strays):
        with contextlib.suppress(InputError):
            source = stored_settings(result := peek(path)).get(_SOURCE, "")
            for i in lacking:
                case = (member := members[i]).case
                if (
                    isinstance(case, Case)
                    and path.stem == file_name(member.values | {column: source})
                    and _ends_alike(Path(source), Path(member.varied[_SOURCE]))
                    and not _differences(result, member, case)
                ):
                    found[i] = replace(member, former_name=path.stem)
                    break
    return found


def _ends_alike(stored: Path, written: Path) -> bool:
    parts = tuple(part for part in written.parts if part != "..")
    return stored.parts[-len(parts) :] == parts
