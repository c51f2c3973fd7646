"""Hessian models: where the element matrices come from."""
