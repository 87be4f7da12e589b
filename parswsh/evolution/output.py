"""What a run does about its output file before it starts: make it, go on with it, or refuse."""

import os
import tomllib
from pathlib import Path

from parswsh.cases import text
from parswsh.cases.case import Case
from parswsh.errors import InputError, brief
from parswsh.evolution.blueprint import Blueprint
from parswsh.evolution.resources import check_disk
from parswsh.harmonics.modes import written
from parswsh.storage.result import open_result


def differences(stored: str, case: Case) -> list[str]:
    """How a case differs from a stored one."""
    before, now = text.flattened(tomllib.loads(stored)), case.settings

    def shown(settings: text.Table, key: str) -> str:
        return brief(settings[key]) if key in settings else "not set"

    def comparable(value: object) -> object:
        return "".join(value.split()) if isinstance(value, str) else value

    keys = [key for key in before | now if comparable(before.get(key)) != comparable(now.get(key))]
    return [f"{key} is {shown(now, key)} here, but {shown(before, key)} in the file" for key in keys]


def inspect_output(path: Path, blueprint: Blueprint, overwrite: bool, resume: bool) -> str:
    """Whether the run is "new", "broken off" or "finished". Raises InputError if it must not touch the file."""
    if path.exists() and not path.is_file():
        raise InputError(
            f"the output {path} is not a file. Give --output the name of a file, such as {path / 'run.h5'}."
        )
    earlier = blueprint.case.initial_file
    if earlier and os.path.realpath(earlier) == os.path.realpath(path):
        raise InputError(f"initial.file is also the output, {path}, and would be lost. Choose another --output.")
    if not path.exists() or overwrite:
        check_disk(path, blueprint.contents.size)
        return "new"
    if not resume:
        raise InputError(f"{path} exists. Use --resume to continue it, --overwrite to replace it, or another --output.")
    stored = open_result(path)
    if changes := differences(stored.case, blueprint.case):
        raise InputError(
            f"cannot resume {path}, which holds another case: {'; '.join(changes)}. Give the same case, "
            "or start a new run from its last snapshot with initial.file and another --output."
        )
    if stored.finished:
        return "finished"
    if not os.access(path, os.W_OK):
        raise InputError(f"cannot resume {path}, which is read-only. Make it writeable, or resume a copy.")
    return "broken off"


def last_snapshot(path: Path, monopole2: int) -> int:
    """Which snapshot of an earlier result a new run starts from."""
    try:
        earlier = open_result(path)
    except InputError as error:
        raise InputError(f"initial.file: {error}") from None
    if not len(earlier):
        raise InputError(f"initial.file: {path} has no complete snapshot yet. Resume that run first.")
    if 2 * earlier.monopole != monopole2:
        raise InputError(
            f"initial.file: {path} has monopole = {written(round(2 * earlier.monopole))}, and so other spins than "
            f"this case with monopole = {written(monopole2)}. Use the same monopole."
        )
    return len(earlier) - 1
