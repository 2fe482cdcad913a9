"""`split` for a model with continuous pools: a piecewise deterministic process (Davis 1984), in steps that adapt.

1. Predict the continuous pools at the end of the step, by one implicit step of `pde`'s, with the discrete ones held.
   Shorten the step until that is accurate, and changes no hazard much.
2. Let the discrete pools diffuse and react, by `split`'s operators. Each hazard is the mean of those at the two ends.
3. Correct the continuous pools for what the firings have done.

Where the firings that matter to the continuous pools are few, a step ends at the first of them, which is exact. Where
they are many, a step takes a batch of them, and spreads their effect evenly over its length.

state          the arrays and the clock that the kernels share; `arrays` lays them out, and `vectors` works on them
discrete       step 2, and the fields through which each part reads the other
electrical     the stages of a membrane potential, which come before and after those three
hazards        how fast the firings are, and how much the continuous pools change that
step_control   how long a step may be, and its acceptance
steps          steps 1 to 3, written once for small systems, which are compiled, and for large ones
planning       the longest step that the discrete pools allow, chosen for an epoch of steps
solver         the path, its outputs and its events
"""
