"""The default method for problems with bounds alone: a damped, projected Newton method."""
