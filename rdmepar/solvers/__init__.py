"""One folder for each algorithm. Each advances counts between events, behind `interface.Solver`."""
