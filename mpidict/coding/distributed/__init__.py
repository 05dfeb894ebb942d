"""The solvers of penalized codes, by which agents agree on the dual."""
