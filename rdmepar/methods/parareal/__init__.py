"""Parareal for chemical kinetics (Engblom 2008): one trajectory, cut into slices of time that run side by side.

method        the options
iteration     v[k, n+1] = F(v[k-1, n]) + G(v[k, n]) - G(v[k-1, n]); it knows no chemistry
schedule      which task may run next
propagators   F and G on a system
correction    the sum above, kept to states that the system can reach
mismatch      the gaps at the joins, against the model's noise
convergence   when to stop, and the account of the run
"""
