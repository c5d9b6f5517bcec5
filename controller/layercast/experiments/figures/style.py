"""What all figures share: colours, fonts, and saving. Matplotlib's own settings are left alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from layercast.model.errors import InputError, import_extra

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#b8a800", "#555555")
GREY, INK = "#8b949e", "#22272e"
PAGE_WIDTH_IN = 7.0  # of both columns of a paper

_SETTINGS = {
    "text.parse_math": False,  # names stay text, whatever dollar signs they hold
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "ps.fonttype": 42,
}


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def legend(holder: Any, handles: list[Any], **placement: Any) -> None:
    """Add a legend to axes or a figure. Matplotlib would leave out a name that starts with _."""
    made = holder.legend(handles, ["name"] * len(handles), frameon=False, **placement)
    for text, handle in zip(made.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False)


def check_format(path: str | Path) -> None:
    """Make sure, before any work, that a figure can be saved under this name."""
    canvas = import_extra("matplotlib.backend_bases", "plot").FigureCanvasBase
    suffix = Path(path).suffix.lower()
    if suffix and suffix[1:] not in canvas.get_supported_filetypes():
        raise InputError(f"{path}: cannot draw a {suffix} file; use .png, .pdf or .svg")


@contextmanager
def saved_figure(
    path: str | Path, size_in: tuple[float, float], font_size: float = 10, dpi: int = 140
) -> Iterator[Any]:
    """Yield a new figure, and save it when the block ends."""
    with import_extra("matplotlib", "plot").rc_context(_SETTINGS | {"font.size": font_size}):
        figure = import_extra("matplotlib.figure", "plot").Figure(size_in, layout="constrained")
        yield figure
        try:
            figure.savefig(path, dpi=dpi)
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
