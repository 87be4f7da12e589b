"""The keys of a case, and how new settings displace old ones."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from parswsh.cases import text
from parswsh.cases.text import Table
from parswsh.dirac.problem import METHODS
from parswsh.errors import InputError, brief, suggestion

PRESETS = {path.stem: path for path in sorted((Path(__file__).parent / "presets").glob("*.toml"))}

FIELDS = ("initial.minus", "initial.plus")
PACKET = ("initial.packet.theta", "initial.packet.phi", "initial.packet.kappa", "initial.packet.momentum")
FILE = ("initial.file", "initial.index")

#: Ways to say one thing. A case has at most one way of each, and a new one displaces the others.
ALTERNATIVES = {
    "initial": (FIELDS, PACKET, FILE),
    "steps": (("time.steps",), ("time.tolerance",)),
    "shape": (("geometry.factor", "geometry.final_factor"), ("geometry.surface",)),
    "snapshots": (("output.snapshots",), ("output.times",)),
}

#: Tables whose keys the user names.
PARAMETERS, OBSERVED = "parameters", "output.observe"

#: Every key, in the order of a resolved case, with its default. One whose default is None is shown only if given.
KEYS: Table = {
    "lmax": None,
    "mass": 0.0,
    "potential": 0.0,
    "vector_potential": None,
    "monopole": 0,
    "method": METHODS[0],
    PARAMETERS: None,
    "time.start": None,
    "time.end": None,
    "time.steps": None,
    "time.tolerance": 1e-8,
    "time.max_step": None,
    "geometry.factor": 1.0,
    "geometry.final_factor": None,
    "geometry.surface": None,
    **dict.fromkeys((*FIELDS, *PACKET, *FILE)),
    "initial.normalize": True,
    "output.snapshots": 10,
    "output.times": None,
    "output.density": True,
    "output.current": None,
    "output.series": None,
    OBSERVED: None,
    "output.probes": None,
}
_SECTIONS = {key.rpartition(".")[0] for key in KEYS} - {""} | {PARAMETERS, OBSERVED}


def listed_as(key: str) -> str:
    """The entry of KEYS under which a key comes."""
    section = key.rpartition(".")[0]
    return section if section in (PARAMETERS, OBSERVED) else key


def _check_key(key: str, value: object) -> None:
    if key in _SECTIONS:
        example = next((known for known in KEYS if known.startswith(f"{key}.")), f"{key}.name")
        raise InputError(f"{key} must be a table, with keys such as {example}, not {brief(value)}")
    if listed_as(key) not in KEYS:
        last = key.rpartition(".")[2]
        elsewhere = [known for known in KEYS if known.rpartition(".")[2] == last]
        if not elsewhere:
            raise InputError(f"{brief(key)} is not a key of a case. {suggestion(key, KEYS)}")
        raise InputError(f"{brief(key)} is not a key of a case. Did you mean '{elsewhere[0]}'? {_place(elsewhere[0])}")
    # A top-level key that follows [parameters] in a file lands in that table, where it would do nothing.
    section, _, name = key.rpartition(".")
    if section == PARAMETERS and name in KEYS:
        raise InputError(f"'{name}' is a key of a case, and cannot name a parameter. {_place(name)}")


def _place(key: str) -> str:
    section = key.rpartition(".")[0]
    return f"It goes under [{section}]." if section else "It goes at the top, before any [section]."


def _given(table: Mapping[str, Any]) -> Table:
    flat = {
        key: value
        for key, value in text.flattened(table).items()
        if not (key in _SECTIONS and isinstance(value, Mapping))
    }
    for key, value in flat.items():
        if value is not None or key not in _SECTIONS:
            _check_key(key, value)
    return flat


def changed(settings: Table, changes: Mapping[str, Any], folder: Path) -> Table:
    """Dotted settings with some replaced. A key displaces its alternatives, and None removes a key or a table."""
    new = _given(changes)
    if isinstance(new.get("initial.file"), str | os.PathLike):
        new["initial.file"] = os.path.normpath(folder.absolute() / os.path.expanduser(new["initial.file"]))  # noqa: PTH111
    displaced = {key for key in settings for name in new if new[name] is None and key.startswith(f"{name}.")}
    for ways in ALTERNATIVES.values():
        taken = [way for way in ways if any(new.get(key) is not None for key in way)]
        displaced |= {key for way in ways if taken and way not in taken for key in way}
    kept = {key: value for key, value in settings.items() if key not in displaced}
    return {key: value for key, value in (kept | new).items() if value is not None}


def read_settings(source: str | os.PathLike[str], folder: Path = Path()) -> Table:
    """The dotted settings of a preset, or of a file relative to `folder`. Only their keys are checked."""
    path = folder / source
    if isinstance(source, str) and source in PRESETS and not os.path.isfile(path):  # noqa: PTH113
        path = PRESETS[source]
    elif not os.path.lexists(path) and not Path(source).suffix:
        raise InputError(f"{brief(str(source))} is neither a file nor a preset. {suggestion(str(source), PRESETS)}")
    table = text.read(path)
    try:
        return changed({}, table, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
