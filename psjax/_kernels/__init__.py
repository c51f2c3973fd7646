"""Running one source in two ways: as Python and NumPy between compiled kernels, or traced."""
