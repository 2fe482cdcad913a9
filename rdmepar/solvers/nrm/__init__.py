"""`nrm`: the next-reaction method (Gibson and Bruck 2000), on the Poisson measure that couples paths in Engblom (2008).

1. `poisson_points`: each channel owns a fixed set of points in the plane of time and height, given by the seed.
2. `calendar_queue`: hold the next point of each band of heights that reaches under a propensity (Brown 1988).
3. `kernel`: take the earliest point. It fires if it lies under its channel's propensity.

`rate_units` sets the scale of the heights.
"""
