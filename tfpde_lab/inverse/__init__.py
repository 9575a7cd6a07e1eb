"""From measurements to parameters: files, observations, fitters and uncertainty."""
