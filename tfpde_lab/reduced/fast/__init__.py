"""Shortcuts of reduction: compressed snapshots, affine projections and the offline bound."""
