"""The interior-point method for problems with constraints."""
