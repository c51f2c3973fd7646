"""The augmented Lagrangian method for problems with constraints."""
