"""Shortcuts that read the form of a user's function from a trace of it."""
