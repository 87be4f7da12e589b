"""Draws the absorption spectra of the sweep absorption.toml:  python absorption.py FOLDER

Light lifts an electron from a filled level a < 0 to an empty one b > 0. By the golden rule, the absorption at the
frequency ω is proportional to ω Σ |⟨b|r|a⟩|² g(ω − ω_b + ω_a), where r lies along the polarisation.
"""

import sys
import tomllib
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import parswsh

FREQUENCIES = np.linspace(0.5, 4.5, 400)
LINE_WIDTH = 0.07


def absorption(modes, polarisation):
    filled = modes.energies < 0
    empty = modes.energies > 0
    lines = np.subtract.outer(modes.energies[empty], modes.energies[filled]).ravel()
    strengths = np.abs(modes.matrices[polarisation][np.ix_(empty, filled)].ravel()) ** 2
    shapes = np.exp(-(((FREQUENCIES[:, None] - lines) / LINE_WIDTH) ** 2) / 2) / (LINE_WIDTH * np.sqrt(2 * np.pi))
    return FREQUENCIES * (shapes @ strengths)


folder = Path(sys.argv[1])
results = [parswsh.open_result(path) for path in folder.glob("*.h5")]
by_length = {tomllib.loads(modes.case)["parameters"]["c"]: modes for modes in results}
lengths = sorted(by_length)

figure = Figure(figsize=(9, 3.8), layout="constrained")
for axes, polarisation in zip(figure.subplots(1, 2, sharey=True), ("along", "across"), strict=True):
    spectra = [absorption(by_length[c], polarisation) for c in lengths]
    image = axes.pcolormesh(FREQUENCIES, lengths, spectra, cmap="magma", shading="gouraud")
    axes.set(xlabel="frequency", title=f"light polarised {polarisation} the axis")
    figure.colorbar(image, label="absorption")
figure.axes[0].set_ylabel("length / width")
figure.savefig(folder / "absorption.png", dpi=110)

sphere = by_length[1]
lowest_line = np.ix_(np.isclose(sphere.energies, 1), np.isclose(sphere.energies, -1))
print(f"on the sphere, ⟨1|z|−1⟩ is {np.linalg.norm(sphere.matrices['along'][lowest_line], 2):.12f}")
for c in (3, 5):
    print(f"at length {c}, the lowest level is {np.abs(by_length[c].energies).min():.12f}")
print(f"picture: {folder / 'absorption.png'}")
