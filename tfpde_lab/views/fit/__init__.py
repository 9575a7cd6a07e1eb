"""Pictures of a fit: the data and the model beside the residuals, and the posterior."""

from .corner import plot_corner
from .figure import plot_fit

__all__ = ["plot_corner", "plot_fit"]
