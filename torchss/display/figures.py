"""What all figures share. They are made without pyplot, so no global state or window is involved."""

import io
import textwrap
import warnings

from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, GREY = "#1f5fa8", "#8a8a8a"


class NotebookFigure(Figure):
    """Shows itself in a notebook even when pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        render(self, buffer)
        return buffer.getvalue()


def render(figure: Figure, buffer: io.BytesIO) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a script that the font lacks; the tables have the text
        figure.savefig(buffer, format="png", dpi=130)


def literal(text: object, width: int = 45) -> str:
    """Users' text, wrapped, and kept from being read as mathematics."""
    return textwrap.fill(textwrap.shorten(str(text), 3 * width, placeholder="..."), width).replace("$", r"\$")


def new_axes(height: float = 3.6, columns: int = 1) -> tuple[Figure, list[Axes]]:
    figure = NotebookFigure(figsize=(7.5, height), layout="constrained")
    axes = list(figure.subplots(1, columns, squeeze=False)[0])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes
