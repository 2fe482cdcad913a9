"""Ensembles and sweeps: many runs, on many workers, resumable."""
