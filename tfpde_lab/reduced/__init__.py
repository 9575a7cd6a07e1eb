"""Model order reduction: proper orthogonal decomposition, DEIM and Galerkin projection.

Start at `training.reduce`. It collects `snapshots`, finds their modes by `pod`, chooses
interpolation points by `deim`, and projects the equations in `galerkin`. The result is a
`model.ReducedModel`. With a tolerance, `sizing` chooses the number of modes, and `greedy` the
samples too. `error` measures a model's error, and `archive` and `storage` save and load it.
"""
