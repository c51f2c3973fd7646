"""The methods, one in each folder. docs/algorithms.md gives each as pseudocode."""
