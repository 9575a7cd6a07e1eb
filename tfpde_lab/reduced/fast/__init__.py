"""Shortcuts of reduction: work that is done offline, and compressed snapshots."""
