"""The charts of one result: what it conserves, its error budget, its spectra, its series and its levels."""

from collections.abc import Mapping, Sequence

import numpy as np

from parswsh.arrays import Reals
from parswsh.pictures.canvas import literal
from parswsh.pictures.charts import Chart, Curve
from parswsh.pictures.samples import caption, field_labels
from parswsh.storage.result import Result

#: A series that varies by less than this share of its size is drawn as its change.
_STEADY = 1e-5


def conservation_charts(results: Mapping[str, Result]) -> list[Chart]:
    """The divergence and the charge of some Dirac runs, by their labels."""
    divergences = [Curve(run.time, run.divergence, literal(label)) for label, run in results.items()]
    drifts = [Curve(run.time, np.abs(run.charge / run.charge[0] - 1)) for run in results.values()]
    return [Chart("t", r"max $|\nabla \cdot j|$", divergences), Chart("t", "$|Q / Q_0 - 1|$", drifts)]


def accuracy_charts(result: Result) -> list[Chart]:
    """Conservation, or for one's own equation the fields' norms, and the error budget if the file has one."""
    if result.kind == "dirac":
        charts = conservation_charts({"": result})
    else:
        norms = np.array([[np.linalg.norm(f.coefficients) for f in result.fields(i)] for i in range(len(result))])
        curves = [Curve(result.time, norm, name) for name, norm in zip(field_labels(result), norms.T, strict=True)]
        charts = [Chart("t", "L2 norm", curves, log_y=False)]
    estimates = {"time stepping": result.time_error, "truncation": result.truncation_error}
    budget = Chart("t", "estimated relative error", [Curve(result.time, y, name) for name, y in estimates.items()])
    return charts if budget.is_empty else [*charts, budget]


def spectrum_charts(result: Result, snapshots: Sequence[int]) -> list[Chart]:
    """A_l, the mean size of the coefficients of each degree, for each field."""
    curves = [
        [Curve(np.unique(field.l), field.mean_magnitudes(), caption(result, i)) for field in result.fields(i)]
        for i in snapshots
    ]
    by_field = zip(field_labels(result), zip(*curves, strict=True), strict=True)
    return [Chart("l", f"$A_l$ of {name}", own) for name, own in by_field]


def series_charts(result: Result) -> list[Chart]:
    """Each time series. Those that the user asked for come first."""
    series = dict(result.series)
    t, charge, energy, overlap = (series.pop(name) for name in ("time", "charge", "energy", "overlap"))
    probes = series.pop("probes", None)

    def chart(name: str, y: Reals) -> Chart:
        if 0 < np.ptp(y) < _STEADY * abs(y[0]):
            name, y = f"change in {name}, from {y[0]:.6g}", y - y[0]
        return Chart("t", name, [Curve(t, y, style="-")], log_y=False)

    charts = [chart(literal(name), y) for name, y in series.items()]
    if probes is not None:
        densities = np.sum(np.abs(probes) ** 2, axis=2).T
        curves = [Curve(t, y, f"probe {i}", "-") for i, y in enumerate(densities)]
        charts.append(Chart("t", "$j^0$ at the probes", curves, log_y=False))
    return [*charts, chart("|overlap|", np.abs(overlap)), chart("energy", energy), chart("charge", charge)]


def level_charts(result: Result) -> list[Chart]:
    """The energies of some eigenmodes, and how good each is."""
    modes = np.arange(len(result), dtype=float)
    errors = [Curve(modes, result.residuals, "residual", "o"), Curve(modes, result.truncation_error, "truncation", "s")]
    return [
        Chart("mode", "energy", [Curve(modes, result.energies, style="o")], log_y=False, own_ticks=True),
        Chart("mode", "error", errors, own_ticks=True),
    ]
