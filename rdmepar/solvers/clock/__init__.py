"""This next-reaction method has a clock for each channel (Gibson and Bruck 2000; Anderson 2007).

Each channel draws a unit exponential wait, and runs it down at its propensity. The first to reach zero fires, and draws
again. A heap orders them. The counts may be fractional.

`kernel` is the method itself, and `solver` is the Python side.
"""
