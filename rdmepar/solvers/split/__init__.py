"""Operator splitting (Strang 1968): in each step all molecules diffuse, and then each subvolume reacts by itself.

Diffusion runs half a step ahead, which makes the splitting symmetric. It is approximate, with an error that goes with
the square of the step.

trade      an abundant species: each edge moves a net number, with the mean and variance of the jumps
walk       a scarce species: each molecule makes its exact jumps
react      the reactions of a block: most subvolumes are passed over; the rest go to `direct` and `leap`
kernel     one step as stages of tasks, which threads claim
step_size  the step that the model needs; `births`, `bursts` and `thresholds` are among its causes
pairs      keeps second-order rates right at long steps
outputs    the state between two steps
"""
