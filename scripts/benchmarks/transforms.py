"""Round trips on one core, beside ducc0 and SHTns."""

from functools import partial

import parswsh
from support.peers import ducc0_round_trip, optional_peers, round_trip, whole_degree
from support.tables import heading, row
from support.timing import race, seconds

SIZES = ["129/2", "513/2", "2049/2", "4097/2"]


def run(options):
    columns = ["spin 1/2", "per field of four", "spin 1", "spin 3/2", "spin 2", "SHTns", "spinsfast"]
    heading("A round trip, as a share of ducc0's time.", "lmax", "ducc0, ms", *columns, "planning, ms")
    for lmax in options.lmax or SIZES:
        planning = seconds(partial(parswsh.Transform, lmax, 0.5))
        trips = {
            "ducc0": ducc0_round_trip(lmax),
            "spin 1/2": round_trip(parswsh.Transform(lmax, 0.5)),
            "per field of four": round_trip(parswsh.Transform(lmax, 0.5), 4),
            "spin 1": round_trip(parswsh.Transform(whole_degree(lmax), 1)),
            "spin 3/2": round_trip(parswsh.Transform(lmax, 1.5)),
            "spin 2": round_trip(parswsh.Transform(whole_degree(lmax), 2)),
        }
        best = race(trips | optional_peers(lmax), options.seconds)
        best["per field of four"] /= 4
        ratios = [f"{best[name] / best['ducc0']:.2f}" if name in best else "-" for name in columns]
        row(lmax, f"{1e3 * best['ducc0']:.4g}", *ratios, f"{1e3 * planning:.3g}")
