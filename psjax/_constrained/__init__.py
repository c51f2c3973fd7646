"""The two methods for problems with general constraints.

`interior` is the interior-point method, with its `barrier` problem, its `newton` step and its
`filter`. `augmented` is the augmented Lagrangian. Both measure in the units of `scaling`, and stop by
the tests of `optimality`.
"""
