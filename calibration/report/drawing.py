"""What all pictures share: their look, and how they get into the page.

No name from a file or a user is ever drawn. Captions and legends are HTML, where every script has
a font and a dollar sign is not mathematics.
"""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, to_hex
from matplotlib.figure import Figure

INK, FAINT = "#1c2430", "#9aa3ad"
_OKABE_ITO = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_DASHES = ((), (4, 1.5), (1, 1.2))
_DPI = 150
_STYLE = {
    "font.size": 9,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": FAINT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.color": FAINT,
    "ytick.color": FAINT,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "lines.linewidth": 1.8,
}


@dataclass(frozen=True)
class Key:
    """An entry of a legend."""

    name: str
    colour: str
    dashes: tuple[float, ...]

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": (0, self.dashes) if self.dashes else "-"}


@dataclass(frozen=True)
class Scale:
    """A colour bar."""

    low: str
    high: str
    colours: Sequence[str]


@dataclass(frozen=True)
class Panel:
    """A picture with its caption."""

    title: str
    image: str
    """A data URI."""
    note: str = ""
    scale: Scale | None = None


@dataclass(frozen=True)
class Gallery:
    """Panels that belong together. `kind` is the class that lays them out in the page."""

    title: str
    kind: str
    panels: Sequence[Panel]
    note: str = ""
    legend: Sequence[Key] = ()
    scale: Scale | None = None


def keys_for(names: Iterable[str]) -> list[Key]:
    """Colours that colour-blind readers can tell apart; lines differ in their dashes too."""
    return [
        Key(name, _OKABE_ITO[i % len(_OKABE_ITO)], _DASHES[i % len(_DASHES)])
        for i, name in enumerate(names)
    ]


def scale_of(colours: Colormap, low: str, high: str) -> Scale:
    return Scale(low, high, [to_hex(colours(x)) for x in np.linspace(0, 1, 9)])


@contextmanager
def house_style() -> Iterator[None]:
    """Set the user's own matplotlib settings aside, and put them back afterwards."""
    with mpl.style.context(["default", _STYLE]):
        yield


def new_axes(x_label: str, y_label: str, width: float = 3.6, height: float = 2.7) -> Axes:
    figure = Figure((width, height), _DPI, layout="constrained")
    return figure.add_subplot(xlabel=x_label, ylabel=y_label)


def picture(axes: Axes) -> str:
    content = io.BytesIO()
    # Without its default metadata, which holds a web address.
    axes.figure.canvas.print_figure(content, format="png", metadata={"Software": None})
    return data_uri(content, "png")


def data_uri(content: io.BytesIO, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"
