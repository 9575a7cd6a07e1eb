"""Shortcuts of fitting."""
