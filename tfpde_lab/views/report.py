"""A report's figure, and its page, which is made from the template ``report.html``."""

from collections.abc import Callable, Mapping, Sequence
from importlib import resources

import jinja2
import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..inverse.fit import Fit
from .images import as_base64, as_pdf, as_png
from .style import PRINT_DPI, TWO_PANEL_SIZE, use_style


def plot_report(
    fit: Fit,
    name: str,
    rivals: Mapping[str, Fit],
    labels: Mapping[str, str],
    quote: bool,
    ax: Sequence[Axes] | None,
) -> Axes:
    """Draw the model that a verdict rests on. Unless `quote`, show none of its values."""
    xlabel = labels.get("position", labels["time"])
    left = fit.plot(ax, xlabel=xlabel, ylabel=labels["signal"], rivals=rivals)
    if quote and "beta" in fit.values:
        left.set_title(f"Fit: {name}, β = {fit.values['beta']:.3f}")
    else:
        left.set_title(f"Fit: {name}")
    return left


def render(
    content: Mapping[str, object], plot: Callable[[Sequence[Axes]], Axes]
) -> tuple[str, dict[str, bytes]]:
    """Return the page, which needs no other file, and the figure's two files by their names.

    `content` fills the template, and `plot` draws on the two panels that it is given.
    """
    with mpl.rc_context():  # The user's own style comes back afterwards.
        use_style()
        figure = Figure(TWO_PANEL_SIZE)
        plot(figure.subplots(1, 2))
        png = as_png(figure, PRINT_DPI)
        pdf = as_pdf(figure)

    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = template.render(**content, picture=as_base64(png))
    return page, {"fit.png": png, "fit.pdf": pdf}
