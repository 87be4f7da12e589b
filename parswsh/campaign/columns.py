"""The columns of a sweep's tables, which follow the varied keys. Scripts may count them, so a new one goes last."""

from collections.abc import Collection, Sequence

from parswsh.cases.keys import OBSERVED, PARAMETERS, listed_as

_FIRST_CONVERGENCE = (
    "status", "error", "order", "reference", "epsilon_minus", "epsilon_plus", "lmax_error", "charge_drift",
    "divergence", "result", "note", "time_error", "truncation_error", "evaluations", "steps", "energy", "lmax_note",
)  # fmt: skip
_FIRST_LEVELS = ("status", "index", "energy", "residual", "truncation_error", "result", "note")

CONVERGENCE = (*_FIRST_CONVERGENCE, "chosen_lmax")
LEVELS = (*_FIRST_LEVELS, "chosen_lmax", "angular_momentum", "energy_error")
DENSITY = ("status", "energy", "total", "error", "truncation_error", "members", "result", "note", "chosen_lmax")

#: A varied key with one of these names is written in full, also in the names of files. So this list must never grow,
#: or a sweep would no longer find the files of its members.
RESERVED = frozenset([*_FIRST_CONVERGENCE, *_FIRST_LEVELS])


def column_names(keys: Sequence[str], reserved: Collection[str] = RESERVED) -> dict[str, str]:
    """Each varied key by its last part, or in full where that would clash with another's or with a column."""
    names = {}
    for key in keys:
        short = _last_part(key)
        rivals = [other for other in keys if other != key and _last_part(other) == short]
        if not _is_named_by_user(key):
            # A name that the user chose gives way to a key of the case.
            rivals = [other for other in rivals if not _is_named_by_user(other)]
        is_taken = short in reserved and key != "time.steps"  # which is the column `steps` itself
        names[key] = key if rivals or is_taken else short
    return names


def _last_part(key: str) -> str:
    return key.rpartition(".")[2]


def _is_named_by_user(key: str) -> bool:
    return listed_as(key) in (PARAMETERS, OBSERVED)
