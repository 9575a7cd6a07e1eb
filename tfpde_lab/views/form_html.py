"""The HTML in the form: the preview, the result and alerts. Pictures and downloads are embedded."""

import io
import tempfile
import zipfile
from pathlib import Path

from IPython.core.formatters import HTMLFormatter
from matplotlib.figure import Figure

from ..experiments.measurements import Record
from ..experiments.report import Report
from .images import as_base64, as_png
from .style import PAGE_WIDTH, SCREEN_DPI
from .text import escape_html, escape_label

_PREVIEW_SIZE = (PAGE_WIDTH, 2.8)
# A longer series is thinned to this many points, to keep the preview quick.
_MOST_POINTS = 5000
# A longer legend would hide the data.
_MOST_LEGEND_ENTRIES = 12

_ALERT_CSS = "border-left: 5px solid #d55e00; padding: .3em .8em; line-height: 1.5; max-width: 60em"
_LINK_CSS = "text-decoration: underline; font-weight: bold; margin-right: 2em"
_PICTURE_CSS = "width: 840px; max-width: 100%"


def preview_html(record: Record) -> str:
    """Return a picture of the rows that would be fitted, above what was noticed about them."""
    picture = _picture(as_png(_plot_record(record), SCREEN_DPI), "The data to fit")
    notes = "<br>".join(map(escape_html, [*record.sources, *record.notes]))
    alerts = "".join(map(alert_html, [*record.questions, *record.warnings]))
    return f"{picture}<p>{notes}</p>{alerts}"


def result_html(report: Report) -> str:
    """Return links that download the report, its summary, and its figure."""
    with tempfile.TemporaryDirectory() as folder:
        page = report.save(folder)
        page_link = _download("Download the report", "report.html", "text/html", page.read_bytes())
        archive = _zipped(page.parent)
        png = page.with_name("fit.png").read_bytes()
    archive_link = _download("Download all its files", "report.zip", "application/zip", archive)
    summary = HTMLFormatter()(report)
    picture = _picture(png, "The fit and its residuals")
    return f'{page_link}{archive_link}<div class="jp-RenderedHTMLCommon">{summary}</div>{picture}'


def alert_html(text: object) -> str:
    """Return a paragraph that stands out, also to a screen reader."""
    return f'<p role="alert" style="{_ALERT_CSS}">{escape_html(text)}</p>'


def _plot_record(record: Record) -> Figure:
    """Draw the series against time or, if they have positions, against those, coloured by time."""
    figure = Figure(_PREVIEW_SIZE, layout="constrained")
    ax = figure.subplots()
    has_positions = "position" in record.labels
    for series in record.series:
        stride = 1 + len(series) // _MOST_POINTS
        thinned = series.take(slice(None, None, stride))
        if has_positions:
            ax.scatter(thinned.places["x"], thinned.values, c=thinned.t, s=4)
        else:
            ax.plot(thinned.t, thinned.values, ".", label=escape_label(series.name))
    if 1 < len(record.series) <= _MOST_LEGEND_ENTRIES:
        ax.legend(ncols=2)
    xlabel = record.labels.get("position", f"{record.labels['time']}, from time zero")
    ax.set(xlabel=escape_label(xlabel), ylabel=escape_label(record.labels["signal"]))
    return figure


def _zipped(folder: Path) -> bytes:
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted(folder.iterdir()):
            archive.write(path, path.name)
    return file.getvalue()


def _picture(png: bytes, description: str) -> str:
    address = f"data:image/png;base64,{as_base64(png)}"
    return f'<img alt="{description}" style="{_PICTURE_CSS}" src="{address}">'


def _download(text: str, file_name: str, mime_type: str, content: bytes) -> str:
    address = f"data:{mime_type};base64,{as_base64(content)}"
    return f'<a download="{file_name}" style="{_LINK_CSS}" href="{address}">{text}</a>'
