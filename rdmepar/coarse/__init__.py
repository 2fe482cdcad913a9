"""The implicit solver of the reaction-diffusion equations: the mean field of the same system."""
