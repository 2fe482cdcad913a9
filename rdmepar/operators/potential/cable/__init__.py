"""The linear equations of a step: nodes that are joined by conductances, each with a shunt to the ground.

    shunt[i] V[i] + sum over j of conductance[i, j] (V[i] - V[j]) = current[i]

The shunts hold the capacitance and the open channels, and so change in every step.

elimination   solves them exactly where that is cheap, as on a tree
levels        makes coarser and coarser networks until it is
multigrid     solves them by conjugate gradients, with a cycle over those levels
"""
