"""The two ways to run the iteration: directly, and inside a JAX transformation."""
