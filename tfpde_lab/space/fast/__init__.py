"""Shortcuts in space: cheaper evaluation of fields, and quicker linear solvers."""
