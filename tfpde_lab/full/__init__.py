"""The full-order model: space operator, time schemes and solvers."""
