"""`gmres` is preconditioned by `multigrid`, on the levels of `hierarchy`."""
