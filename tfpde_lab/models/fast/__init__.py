"""The shortcut of `solve_many`: many small systems stepped together."""
