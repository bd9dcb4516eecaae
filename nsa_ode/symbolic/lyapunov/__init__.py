"""Proofs that an energy never rises, in exact arithmetic.

The path of a proof: `flows` or `methods` reads the change of the energy as a `Case`. `inequalities` lists what is true
of every f of the class. `claims` writes both over exact numbers. `search` suggests multipliers, with floating point
and a solver, and is not trusted. `certificate.check` alone accepts them. `argument` prints the result, once `plain`
has put it as a person would.
"""
