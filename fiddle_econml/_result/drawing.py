"""What all the pictures share: their colours, their figures, their legends and the names on them."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import tidy

BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#888888"
_OF_ARMS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe and Ito's
STYLE: Any = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "legend.frameon": False,
    "legend.fontsize": 9,
}
_LEGEND_WIDTH = 64  # characters
_LINE = 13  # points


@stored
class _Figure(Figure):
    """A figure that pyplot does not track, and that a notebook shows all the same."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(size: tuple[float, float]) -> Figure:
    figure = _Figure(figsize=size, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


@contextmanager
def one_panel(axes: Axes | None, size: tuple[float, float] = (6.5, 4.5)) -> Iterator[tuple[Figure, Axes]]:
    """Draw in our style, on the caller's axes or else on a new figure's."""
    with rc_context(STYLE):
        axes = new_figure(size).subplots() if axes is None else axes
        yield figure_of(axes), axes
        keep_as_text(axes)


def figure_of(axes: Axes) -> Figure:
    if not isinstance(axes, Axes):
        raise TypeError(f"ax must be matplotlib axes, as from plt.subplots(); got {type(axes).__name__}.")
    figure = axes.figure.figure  # the first may be a subfigure
    assert isinstance(figure, Figure)
    return figure


def keep_as_text(axes: Axes) -> None:
    """The caller's own axes were made outside our style, and would read a name with two $ as a formula."""
    titles = [child for child in axes.get_children() if isinstance(child, Text)]
    for text in (*titles, axes.xaxis.label, axes.yaxis.label):
        text.set_parse_math(False)


def colour_of(arm: int) -> str:
    return _OF_ARMS[arm] if arm < len(_OF_ARMS) else f"C{arm}"


def legend_below(axes: Axes, further_lines: int = 0) -> None:
    """Put the legend under the axis's label and any `further_lines`, where it can cross nothing."""
    handles, labels = axes.get_legend_handles_labels()
    longest = max(len(line) for label in labels for line in label.splitlines())
    drop = _LINE * (2.6 + axes.get_xlabel().count("\n") + further_lines) / 72
    axes.legend(
        handles,
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=axes.transAxes + ScaledTranslation(0, -drop, axes.figure.dpi_scale_trans),
        ncols=max(min(len(labels), _LEGEND_WIDTH // (longest + 8)), 1),
        borderaxespad=0,
    )


class Names:
    """The caller's labels for columns, arms and levels."""

    def __init__(self, labels: Mapping[Any, str] | None) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise TypeError(f"labels must be a dict from names to what is shown for them; got {labels!r}.")
        self._labels = {str(tidy(name)): str(label) for name, label in (labels or {}).items()}

    def __call__(self, name: object) -> str:
        """A raw column's part, as in "note: length", takes the column's label."""
        text = str(tidy(name))
        column, colon, part = text.partition(": ")
        return self._labels.get(text, self._labels.get(column, column) + colon + part)

    def level(self, variable: object, level: object, arms: list[Any]) -> str:
        """Its label is under "variable=level", or under its own text unless that is a number or an arm."""
        text = str(tidy(level))
        is_distinct = text not in map(str, arms) and not text.lstrip("-").replace(".", "").isdigit()
        return self._labels.get(f"{variable}={text}", self(text) if is_distinct else text)

    def arm(self, label: object) -> str:
        """A number alone would not say that it is an arm."""
        is_plain = not isinstance(label, str) and str(tidy(label)) not in self._labels
        return f"arm {label}" if is_plain else self(label)


def wrapped(label: object, width: int = 30, most_lines: int = 3) -> str:
    return textwrap.fill(_printable(label), width, max_lines=most_lines, placeholder="…") or " "


def shortened(label: object, limit: int = 26) -> str:
    text = _printable(label)
    return text if len(text) <= limit else text[: limit - 1] + "…"


def _printable(label: object) -> str:
    """A control character becomes a space, since an SVG file cannot hold one."""
    return "".join(character if character.isprintable() else " " for character in str(tidy(label)))
