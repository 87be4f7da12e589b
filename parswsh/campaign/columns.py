"""The columns of a sweep's tables. Scripts may count them, so a new one goes last."""

from collections.abc import Sequence

from parswsh.cases.keys import OBSERVED, PARAMETERS, listed_as

#: These follow the varied keys, in convergence.csv and in levels.csv.
CONVERGENCE = (
    "status", "error", "order", "reference", "epsilon_minus", "epsilon_plus", "lmax_error", "charge_drift",
    "divergence", "result", "note", "time_error", "truncation_error", "evaluations", "steps", "energy", "lmax_note",
)  # fmt: skip
LEVELS = ("status", "index", "energy", "residual", "truncation_error", "result", "note")


def column_names(keys: Sequence[str]) -> dict[str, str]:
    """Each varied key by its last part, or whole where that would clash with another's or with a column.

    time.steps is the column `steps` itself. A name that the user chose gives way to a key of the case.
    """
    last = {key: key.rpartition(".")[2] for key in keys}

    def clashes(key: str) -> bool:
        rivals = [other for other in keys if other != key and last[other] == last[key]]
        if not _is_named_by_user(key):
            rivals = [other for other in rivals if not _is_named_by_user(other)]
        return bool(rivals) or (key != "time.steps" and last[key] in (*CONVERGENCE, *LEVELS))

    return {key: key if clashes(key) else last[key] for key in keys}


def _is_named_by_user(key: str) -> bool:
    return listed_as(key) in (PARAMETERS, OBSERVED)
