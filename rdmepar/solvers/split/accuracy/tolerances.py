"""These constants are shared by several causes."""

import numpy as np

# One cause may put a variance off by this share. It is chosen to be under the 5% that `split` aims at.
VARIANCE_ERROR = 0.04
# An error without a formula for its step is tried at these shares of the longest step: four to each of 16 halvings.
TRIED_SHARES = 2.0 ** -np.arange(0, 16, 0.25)
# This is added to a divisor that may be zero, and is too small to change any other.
TINY = 1e-300
# This is added likewise to a count or a rate, where the quotient must stay finite when it is squared.
TRACE = 1e-100
