"""Finding, running and storing notebooks for the command line."""
