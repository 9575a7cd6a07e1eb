"""Shortcuts in time: cheaper steps, a compressed history, and Krylov subspaces."""
