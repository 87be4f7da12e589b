"""Round trips on one core, beside ducc0 and SHTns."""

import parswsh
from support.peers import ducc0_round_trip, optional_peers, round_trip, whole_degree
from support.tables import heading, row
from support.timing import race, seconds

SIZES = ["129/2", "513/2", "2049/2", "4097/2"]


def run(options):
    columns = ["spin 1/2", "per field of four", "spin 1", "spin 3/2", "spin 2", "SHTns", "spinsfast"]
    title = "A round trip, as a share of ducc0's time."
    heading(title, "lmax", "ducc0, ms", *columns, "a batch over four singles", "planning, ms")
    for lmax in options.lmax or SIZES:
        first_use = seconds(lambda lmax=lmax: round_trip(parswsh.Transform(lmax, 0.5))())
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
        planning = first_use - 1.5 * best["spin 1/2"]  # `round_trip` goes backward once to make its values
        batch = best["per field of four"] / best["spin 1/2"]
        row(lmax, f"{1e3 * best['ducc0']:.4g}", *ratios, f"{batch:.2f}", f"{1e3 * planning:.0f}")
