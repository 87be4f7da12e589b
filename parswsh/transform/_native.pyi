from typing import Any

from numpy.typing import NDArray

from parswsh.arrays import Complexes, Integers, Reals

def instruction_sets() -> tuple[str, ...]: ...
def spin_fma(instruction_set: str, rounds: int, /) -> float: ...
def series_width(degrees: int, /) -> int: ...
def plan_sums(
    spin2: int,
    all_degrees: int,
    degrees: tuple[int, int],
    orders: tuple[int, int],
    mode_count: int,
    plus: Integers,
    minus: Integers,
    /,
) -> tuple[object, float]: ...
def run_sums(
    plan: object, instruction_set: str, forward: bool, modes: Complexes, series: Reals, spins2: Integers, /
) -> None: ...
def spread(series: Reals, spectra: Complexes, orders: Integers, degrees: int, spin2: int, eth: int, /) -> None: ...
def collect(even: Complexes, odd: Complexes, shift: Complexes, series: Reals, degrees: int, spin2: int, /) -> None: ...
def unpair(circles: Complexes, rings: Complexes, phase: Complexes, spin2: int, eth: int, /) -> None: ...
def pair(
    rings: Complexes, circles: Complexes, weighted: Complexes, phase: Complexes, weights: Reals, spin2: int, /
) -> None: ...
def gather(
    memory: Complexes,
    pieces: Integers,
    first_row: int,
    row_step: int,
    spectra: Complexes,
    orders: Integers,
    half: bool,
    /,
) -> None: ...
def scatter(
    memory: Complexes,
    pieces: Integers,
    first_row: int,
    row_step: int,
    spectra: Complexes,
    orders: Integers,
    half: bool,
    /,
) -> None: ...
def combine(instruction_set: str, out: Complexes, /, *factors_and_rows: Complexes) -> None: ...
def couple(instruction_set: str, /, *tables_then_x_and_out: NDArray[Any]) -> None: ...
