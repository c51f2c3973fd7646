"""Solvers for the quadratic model on the free variables: sections 4 and 5 of the report."""
