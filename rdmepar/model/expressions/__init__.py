"""Formulas: their text, their trees, their units, and the names that they may read."""
