"""What notebooks draw with: one style, plots of fields, sliders, and export.

A notebook calls `use_style` once, draws with plain Matplotlib, and hands each finished figure
or table to `publish_figure` or `publish_table`. These show it, and under ``tfpde-lab figures``
also write it to the output folder. `explore` turns a drawing function into a slider panel.
"""

from .export import publish_figure, publish_table, publish_text
from .field import plot_field
from .sliders import explore
from .style import use_style

__all__ = ["explore", "plot_field", "publish_figure", "publish_table", "publish_text", "use_style"]
