"""The problem as the solver sees it: groups of elements, and their partitioned Hessian."""
