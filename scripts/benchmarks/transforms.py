"""Round trips on one core, beside ducc0 and SHTns."""

import os
from unittest.mock import patch

import parswsh
from support.peers import ducc0_round_trip, optional_peers, round_trip, whole_degree
from support.tables import heading, row
from support.timing import race, seconds

SIZES = ["65/2", "129/2", "513/2", "2049/2"]
COLUMNS = ["spin 1/2", "per field of four", "spin 1", "spin 3/2", "spin 2", "spin 1/2, no tables", "SHTns", "spinsfast"]


def contestants(lmax):
    trips = {
        "ducc0": ducc0_round_trip(lmax),
        "spin 1/2": round_trip(parswsh.Transform(lmax, 0.5)),
        "per field of four": round_trip(parswsh.Transform(lmax, 0.5), 4),
        "spin 1": round_trip(parswsh.Transform(whole_degree(lmax), 1)),
        "spin 3/2": round_trip(parswsh.Transform(lmax, 1.5)),
        "spin 2": round_trip(parswsh.Transform(whole_degree(lmax), 2)),
    }
    if parswsh.Transform(lmax, 0.5)._plan.is_tabulated:
        with patch.dict(os.environ, PARSWSH_TABLES="0"):
            trips["spin 1/2, no tables"] = round_trip(parswsh.Transform(lmax, 0.5))
    return trips | optional_peers(lmax)


def run(options):
    round_trip(parswsh.Transform(0.5, 0.5))()  # so that planning does not count the imports
    heading("A round trip, as a share of ducc0's time.", "lmax", "ducc0, ms", *COLUMNS, "planning, ms")
    for lmax in options.lmax or SIZES:
        first_use = seconds(lambda lmax=lmax: round_trip(parswsh.Transform(lmax, 0.5))())
        best = race(contestants(lmax), options.seconds)
        best["per field of four"] /= 4
        ratios = [f"{best[name] / best['ducc0']:.2f}" if name in best else "-" for name in COLUMNS]
        planning = first_use - 1.5 * best["spin 1/2"]  # `round_trip` goes backward once to make its values
        row(lmax, f"{1e3 * best['ducc0']:.4g}", *ratios, f"{1e3 * planning:.0f}")
