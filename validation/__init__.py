"""Checks against independent answers. `make validate` runs them all; the tests run the quick ones."""
