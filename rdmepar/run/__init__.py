"""One run, from a model to a result: the choice of method, parareal on a system, and checkpoints."""
