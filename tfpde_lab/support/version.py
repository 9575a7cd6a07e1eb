"""The one place of the version, for the package, its wheel and its reports."""

__version__ = "0.3.0"
