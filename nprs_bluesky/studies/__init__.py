"""What needs both a sample model and a solver: the planner, and the numerical studies of the paper."""
