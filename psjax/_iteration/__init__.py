"""The iteration, with its two globalizations: the trust region and element damping."""
