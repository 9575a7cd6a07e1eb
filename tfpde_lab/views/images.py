"""A figure as the bytes of a file. They hold no date or version, so two runs write the same."""

import base64
import io

from matplotlib.figure import Figure

from .style import PDF_DPI


def as_png(figure: Figure, dpi: int) -> bytes:
    """Return `figure` as a PNG file."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=dpi, metadata={"Software": None})
    return file.getvalue()


def as_pdf(figure: Figure) -> bytes:
    """Return `figure` as a PDF file."""
    file = io.BytesIO()
    figure.savefig(file, format="pdf", dpi=PDF_DPI, metadata={"CreationDate": None})
    return file.getvalue()


def as_base64(content: bytes) -> str:
    """Return a file as the text that a notebook or a web page can embed."""
    return base64.b64encode(content).decode()
