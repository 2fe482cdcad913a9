"""The operations of a Rosenbrock step where that is short, as it is between firings.

A molecule then makes only a few jumps in a step, so relaxation solves the linear systems with no coarse levels. The
subvolumes are taken in chunks, and each loop over a chunk runs in vector registers.

kinetics      the rates and the Jacobian of a chunk
elimination   the sparse LU factors of each subvolume's block
relaxation    block Gauss-Seidel sweeps over the chunks, and the problem that offers them
"""

# The arrays of a chunk of so many subvolumes stay in the first-level cache. A loop over them must take its length
# from an array: with this constant, LLVM would unroll it, and then not vectorise it.
CHUNK = 128
