"""What is solved: grids, boundary conditions and the user's functions."""
