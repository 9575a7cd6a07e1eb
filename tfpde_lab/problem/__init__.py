"""What is solved: grids, boundary conditions, the user's functions and matrices."""
