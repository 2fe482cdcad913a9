"""Diffusion over a span of time, with no reactions.

walk         a scarce species: each molecule makes its exact jumps
exchange     an abundant species: each edge moves a net number, with the mean and variance of the jumps
jump_rates   the rates that both of them read
layout       their tables, and the choice between them
operator     both, as an operator of `split`
"""
