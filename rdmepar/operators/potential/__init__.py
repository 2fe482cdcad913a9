"""The membrane potential, with its gates, over one step of a hybrid run.

    capacitance[i] dV[i]/dt = - sum over j of axial[i, j] (V[i] - V[j]) - currents[i] + injected[i]

1. Predict the step with the chemistry held, and shorten it until it is accurate.
2. Show the reactions the potential of its middle. They then run.
3. Take the step again, with the channels' mean openings and the ions that have really moved.

Within a step, the gates are extrapolated to its middle, the potential advances with the conductances of that moment,
and the gates then follow it to the end.

state      the arrays and the control that the kernels share; `arrays` lays them out
tables     functions of the potential, tabulated
gates      their relaxation
currents   the conductances, the injections, the clamps and the ions
cable/     the linear equations
readers    the rates of the reactions that read a potential
accuracy   how long a step may be
steps      steps 1 to 3
messages   what the user is told
operator   all that, as the solver sees it
"""
