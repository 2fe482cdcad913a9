"""A register machine runs the formulas of a model.

1. `program` assembles a formula, and runs it.
2. `intervals` bounds a program over a span of time or of counts.
3. `derivatives` differentiates a program.
4. `tables` holds the time courses that programs read.
"""
