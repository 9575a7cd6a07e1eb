"""What every folder uses: types, checks of input, errors, summaries, memory and workers."""
