"""The edge weights that give the jump rates, and how far they can be trusted."""
