"""Figures and their files. They are drawn off screen, so no display is needed."""

from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib import animation
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure

from parswsh.errors import InputError

ANIMATIONS = {".gif": "pillow", ".mp4": "ffmpeg"}

Panel = Figure | SubFigure


def new_figure(width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def literal(label: str) -> str:
    """Users' text, which matplotlib must not take for TeX."""
    return label[:60].replace("$", r"\$")


def save(figure: Figure, path: Path, dpi: int = 110) -> None:
    kinds = [f".{kind}" for kind in figure.canvas.get_supported_filetypes()]
    if path.suffix.lower() not in kinds:
        raise InputError(f"cannot draw a picture as {path}. End its name with one of {', '.join(kinds)}.")
    figure.savefig(path, dpi=dpi)


def animate(figure: Figure, draw: Callable[[int], object], frames: Sequence[int], path: Path) -> None:
    """Clears the figure and calls `draw` for each frame."""
    kind = ANIMATIONS.get(path.suffix.lower(), "")
    if not animation.writers.is_available(kind):
        raise InputError(
            f"cannot write an animation as {path}. End its name with .gif, or with .mp4 if you have ffmpeg."
        )
    writer = animation.writers[kind](fps=min(20, max(2, len(frames) // 5)))
    with writer.saving(figure, path, dpi=100):
        for frame in frames:
            figure.clear()
            figure.set_layout_engine("none")  # or the picture would jump about as the colour bar's labels change
            draw(frame)
            writer.grab_frame()
