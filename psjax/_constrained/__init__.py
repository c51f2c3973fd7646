"""The two methods for problems with general constraints.

`interior` is the interior-point method. It has a `barrier` problem, a `start`, a `newton` step, a
line search with a `filter`, a `schedule` for μ, two `phases` and a `control`. `augmented` is the
augmented Lagrangian. Both measure in the units of `scaling`, and stop by the tests of `optimality`.
"""
