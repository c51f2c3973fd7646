"""Reading AMPL's `.nl` files, as D. M. Gay describes them in "Writing .nl Files".

`records` reads the header, and the numbers of a text or a binary file. `segments` makes a `Model`
of them, whose expressions are arrays of `nodes`. `expression` turns those into the graph that
detection uses, and `elements` finds the groups in it. `solution` writes the answer.
"""
