"""The parareal iteration. It knows two propagators and some workers, and no chemistry."""
