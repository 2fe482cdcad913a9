"""Model files, tables of values, and SBML."""
