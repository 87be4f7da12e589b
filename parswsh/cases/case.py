"""A case: everything that defines one run, checked, with its defaults filled in."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from parswsh.cases import text, values
from parswsh.cases.text import Table
from parswsh.dirac.problem import METHODS, Problem
from parswsh.errors import InputError, brief, suggestion
from parswsh.harmonics.modes import doubled, doubled_lmax, written
from parswsh.prescribed.sources import Blend, Packet, Source

T = TypeVar("T")

PRESETS = {path.stem: path for path in sorted((Path(__file__).parent / "presets").glob("*.toml"))}

_PACKET = ("initial.packet.theta", "initial.packet.phi", "initial.packet.kappa")
_KINDS_OF_DATA = (("initial.minus", "initial.plus"), _PACKET, ("initial.file",))

#: Every key, in the order of a resolved case, with its default or None.
KEYS: Table = {
    "lmax": None,
    "mass": 0.0,
    "potential": 0.0,
    "monopole": 0,
    "method": METHODS[0],
    "time.end": None,
    "time.steps": None,
    "geometry.factor": 1.0,
    "geometry.final_factor": None,
    **{key: None for kind in _KINDS_OF_DATA for key in kind},
    "initial.normalize": True,
    "output.snapshots": 10,
    "output.density": True,
}
_SECTIONS = {key.rpartition(".")[0] for key in KEYS} - {""}

MOST_STEPS, MOST_SNAPSHOTS = 10**15, 10**6


def _check_key(key: str, value: object) -> None:
    if key in _SECTIONS:
        example = next(known for known in KEYS if known.startswith(f"{key}."))
        raise InputError(f"{key} must be a table, with keys such as {example}, not {brief(value)}")
    if key not in KEYS:
        last = key.rpartition(".")[2]
        elsewhere = [known for known in KEYS if known.rpartition(".")[2] == last]
        if not elsewhere:
            raise InputError(f"{brief(key)} is not a key of a case. {suggestion(key, KEYS)}")
        section = elsewhere[0].rpartition(".")[0]
        place = f"under [{section}]" if section else "at the top, before any [section]"
        raise InputError(f"{brief(key)} is not a key of a case. Did you mean '{elsewhere[0]}'? It goes {place}.")


def _given(table: Mapping[str, Any]) -> Table:
    flat = {key: value for key, value in text.flattened(table).items() if not (key in _SECTIONS and value == {})}
    for key, value in flat.items():
        _check_key(key, value)
    return flat


def changed(settings: Table, changes: Mapping[str, Any], folder: Path) -> Table:
    """Dotted settings with some replaced. Initial data of a new kind displace the old, and None removes a key."""
    new = _given(changes)
    if isinstance(new.get("initial.file"), str | os.PathLike):
        new["initial.file"] = os.path.normpath(folder.absolute() / os.path.expanduser(new["initial.file"]))  # noqa: PTH111
    kinds = [kind for kind in _KINDS_OF_DATA if any(new.get(key) is not None for key in kind)]
    displaced = {key for kind in _KINDS_OF_DATA if kinds and kind not in kinds for key in kind}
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


class Case:
    """The keys and tables of a case file, as keyword arguments.

    Case(lmax="17/2", mass=1.2, time={"end": 1}, initial={"plus": [["1/2", "1/2", 1]]})

    A field may also be a `Field`, or a callable of (theta, phi) or (t, theta, phi) that works on arrays.
    """

    def __init__(self, **settings: Any) -> None:
        self._given = changed({}, settings, Path())
        self._resolved: Table = {}
        lmax2, monopole2 = self._half_integer("lmax", doubled_lmax), self._half_integer("monopole", doubled)
        _check_lmax(lmax2, monopole2)
        end = self._read("time.end", values.positive)

        def field(key: str, spin2: int = 0) -> Source:
            real = not key.startswith("initial")
            self._resolved[key], source = self._read(key, lambda v: values.field(v, spin2, lmax2, end, real=real))
            return source

        factor = field("geometry.factor")
        if "geometry.final_factor" in self._given:
            factor = Blend(factor, field("geometry.final_factor"), end)

        #: The earlier result that this case starts from, if it does.
        self.initial_file: Path | None = None
        minus: Source | None = None
        plus: Source | None = None
        kind = self._kind_of_data()
        if kind == _PACKET:
            theta, phi, kappa = (self._read(key, values.number) for key in _PACKET)
            if kappa < 0:
                raise InputError(f"initial.packet.kappa is {kappa}, but a concentration cannot be negative")
            plus = Packet(theta, phi, kappa, monopole2 + 1)
        elif "initial.file" in kind:
            self.initial_file = Path(self._read("initial.file", _file_name))
        else:
            minus = field("initial.minus", monopole2 - 1) if "initial.minus" in self._given else None
            plus = field("initial.plus", monopole2 + 1) if "initial.plus" in self._given else None
            if not any(self._resolved.get(key) for key in kind):
                raise InputError("the initial data are zero. Give initial.minus or initial.plus a mode that is not.")

        method = self._read("method", lambda value: values.choice(value, METHODS))
        normalize = self._read("initial.normalize", values.flag)
        self.problem = Problem(
            lmax2, monopole2, method, end, factor, field("mass"), field("potential"), (minus, plus), normalize
        )
        #: None until `solve` has chosen it.
        self.steps: int | None = None
        if "time.steps" in self._given:
            self.steps = self._read("time.steps", lambda value: values.count(value, MOST_STEPS))
        self.snapshots = self._read("output.snapshots", lambda value: values.count(value, MOST_SNAPSHOTS))
        self.density = self._read("output.density", values.flag)

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> "Case":
        """From a TOML file, or by a preset's name."""
        return cls(**read_settings(source))

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> "Case":
        """A copy with some keys changed: case.replace(lmax="33/2", time={"steps": 400}), or with dotted keys."""
        return Case(**changed(self._given, {**(changes or {}), **more}, Path()))

    @property
    def settings(self) -> Table:
        """Every value by its dotted key, in one spelling, with the defaults."""
        return {key: self._resolved[key] for key in KEYS if key in self._resolved}

    def to_toml(self) -> str:
        return text.dump(text.nested(self.settings))

    def __repr__(self) -> str:
        return f"Case({', '.join(f'{key}={value!r}' for key, value in text.nested(self.settings).items())})"

    def _read(self, key: str, check: Callable[[Any], T]) -> T:
        value = self._given.get(key, KEYS[key])
        if value is None:
            section, _, name = key.rpartition(".")
            raise InputError(
                f"{key} is missing: add `{name} = ...` " + (f"under [{section}]" if section else "at the top")
            )
        try:
            self._resolved[key] = result = check(value)
        except InputError as error:
            raise InputError(str(error) if str(error).startswith(key) else f"{key}: {error}") from error.__cause__
        return result

    def _half_integer(self, key: str, double: Callable[[object, str], int]) -> int:
        value2 = self._read(key, lambda value: double(value, key))
        self._resolved[key] = values.half_integer(value2)
        return value2

    def _kind_of_data(self) -> tuple[str, ...]:
        kinds = [kind for kind in _KINDS_OF_DATA if any(key in self._given for key in kind)]
        if len(kinds) != 1:
            cause = "are given in more than one way" if kinds else "are missing, and so zero"
            raise InputError(f"the initial data {cause}. Under [initial], give minus and plus, or packet, or file.")
        return kinds[0]


def _check_lmax(lmax2: int, monopole2: int) -> None:
    with_monopole = f" with monopole = {written(monopole2)}" if monopole2 else ""
    if (lmax2 - monopole2) % 2 == 0:
        kind = "an integer" if monopole2 % 2 else "a half-integer"
        raise InputError(f'lmax = {written(lmax2)} must be {kind}{with_monopole}: try "{written(lmax2 + 1)}"')
    if lmax2 <= abs(monopole2):
        raise InputError(
            f"lmax = {written(lmax2)} is too small{with_monopole}: use {written(abs(monopole2) + 1)} or more"
        )


def _file_name(value: object) -> str:
    if not isinstance(value, str) or not value.isprintable():
        raise InputError(f"it must be the name of a result file, in quotes, not {brief(value)}")
    return value
