"""A model as flat arrays and compiled propensities: all that a solver or a worker sees."""
