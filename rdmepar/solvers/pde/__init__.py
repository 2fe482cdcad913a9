"""`pde`: the rate equations on the same jump rates, by the method of lines.

1. `reactions`: the rates and their exact Jacobian in each subvolume.
2. `rosenbrock`: a linearly implicit step, RODAS3 (Sandu et al. 1997), with an estimate of its error.
3. Its linear systems: `dense` where they are small, and `sparse`, by LU or by GMRES with `multigrid`, where not.
4. `excursions`: refuse a step in whose middle a law or a condition does what neither end shows.
"""
