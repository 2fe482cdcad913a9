"""The next-reaction method with a clock for each channel (Gibson and Bruck 2000; Anderson 2007), on fractional states.

Each channel draws a unit exponential wait, and runs it down at its propensity. The first to reach zero fires, and draws
again. A heap orders them.
"""
