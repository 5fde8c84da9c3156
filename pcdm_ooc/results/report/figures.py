"""Draw a report's figures, as SVG that can stand inside a page."""

import io
import re
import warnings
from typing import Any

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

_SIZE = 4.6, 3.2
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def inline(figure: Figure, name: str) -> Markup:
    """Return a figure's markup, in which words are text. `name` keeps its identifiers its own."""
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": name}
    with io.StringIO() as file, matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the letters
        figure.savefig(file, format="svg", metadata=_NO_METADATA)
        start, rest = file.getvalue().partition("<svg ")[2].split(">", 1)
    start = re.sub(r'\s*xmlns(:\w+)?="[^"]*"', "", start)
    return Markup(f"<svg {start}>" + re.sub(r'<g id="[^"]*"', "<g", rest))


def draw_calibration(table: list[tuple[float, float, float]]) -> Figure:
    """Set the predicted probabilities against the shares that came true."""
    figure, (_, predicted, observed) = Figure(_SIZE, layout="constrained"), np.array(table).T
    ends = min(*predicted, *observed), max(*predicted, *observed)
    panel = figure.subplots()
    panel.plot(ends, ends, color="0.6", linestyle="--", linewidth=1, label="perfect")
    panel.plot(predicted, observed, marker="o", label="this model")
    panel.set(xlabel="predicted probability", ylabel="share that came true")
    panel.legend(fontsize="small")
    panel.grid(alpha=0.3)
    return figure


def draw_curve(name: str, x: np.ndarray, values: np.ndarray, outputs: list[str]) -> Figure:
    """Draw what a column adds to each of the named scores."""
    panel = (figure := Figure(_SIZE, layout="constrained")).subplots()
    lines = panel.plot(x, values[:, : len(outputs)])
    panel.set_xlabel(name, parse_math=False)
    panel.set_ylabel("added to the score")
    for text in panel.legend(lines, outputs, fontsize="small").get_texts() if outputs[1:] else ():
        text.set_parse_math(False)
    panel.grid(alpha=0.3)
    return figure
