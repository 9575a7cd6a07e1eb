"""Finding, running, storing and serving the notebooks, for the command line."""
