"""A workbench for time-fractional diffusion-reaction equations."""
