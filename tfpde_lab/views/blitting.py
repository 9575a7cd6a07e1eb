"""A figure that is repainted quickly, by what Matplotlib calls blitting.

Ticks, labels and layout are most of the cost of a figure. They are rendered once, as a
background. Each later picture is a copy of that, with the curves, maps, legends and titles
painted over it.
"""

import io

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from .style import ONE_PANEL_SIZE, SCREEN_DPI, TWO_PANEL_SIZE

# The weakest compression, since the time counts here and the size does not.
_PNG_COMPRESSION = 1


class BlittedFigure:
    """A row of Axes. Draw and `freeze` once; then `clear`, draw and `paint` for each picture."""

    def __init__(self, columns: int) -> None:
        size = ONE_PANEL_SIZE if columns == 1 else TWO_PANEL_SIZE
        self.figure = Figure(size, dpi=SCREEN_DPI, layout="constrained")
        self.canvas = FigureCanvasAgg(self.figure)
        self.axes: list[Axes] = list(self.figure.subplots(1, columns, squeeze=False).flat)
        self.title = self.figure.suptitle("")
        self._permanent = self._children()
        # The only texts of new Axes are their left, centre and right titles.
        self._axes_titles = [artist for artist in self._permanent if isinstance(artist, Text)]

    def freeze(self) -> None:
        """Fix the layout and the limits as they are, and render the background."""
        self.figure.draw_without_rendering()
        self.figure.set_layout_engine("none")
        self._limits = {ax: (ax.get_xlim(), ax.get_ylim()) for ax in self.axes}
        title_positions = {title: title.get_position() for title in self._axes_titles}

        foreground = self._foreground()
        for artist in foreground:
            artist.set_visible(False)
        self.canvas.draw()
        self._background = self.canvas.copy_from_bbox(self.figure.bbox)
        for artist in foreground:
            artist.set_visible(True)

        # Matplotlib misplaces a hidden title, and no full draw follows to put it back.
        for title, position in title_positions.items():
            title.set_position(position)

    def clear(self) -> None:
        """Remove all that was drawn on the Axes, but for their labels, scales and limits."""
        for artist in reversed(self._drawn()):  # A colour bar must go before its map.
            artist.remove()
        for ax in self.axes:
            ax.containers.clear()
            ax.set_prop_cycle(None)
        for title in self._axes_titles:
            title.set_text("")

    def paint(self) -> bytes:
        """Return the picture as a PNG file."""
        for ax, (xlim, ylim) in self._limits.items():
            ax.set_xlim(xlim)
            ax.set_ylim(ylim)
            ax.apply_aspect()
        self.canvas.restore_region(self._background)
        for artist in self._foreground():
            self.figure.draw_artist(artist)

        pixels = Image.fromarray(np.asarray(self.canvas.buffer_rgba()))
        file = io.BytesIO()
        pixels.convert("RGB").save(file, "png", compress_level=_PNG_COMPRESSION)
        return file.getvalue()

    def _children(self) -> list[Artist]:
        return [artist for ax in self.axes for artist in ax.get_children()]

    def _drawn(self) -> list[Artist]:
        return [artist for artist in self._children() if artist not in self._permanent]

    def _foreground(self) -> list[Artist]:
        """What is painted over the background, in order. The spines lie on top of the curves."""
        spines = [spine for ax in self.axes for spine in ax.spines.values()]
        artists = [*self._drawn(), *spines, *self._axes_titles, self.title]
        return sorted(filter(Artist.get_visible, artists), key=Artist.get_zorder)
