"""A register machine that runs formulas, with interpreters for their bounds and their derivatives."""
