"""Seeded generators of random user code, each held against something independent.

A generator's `check(seed)` returns a word for how the case ended, and raises `AssertionError` on a fault. Except
for `classes` and `operators`, they use only the names of release 0.2, so they can be run against it too.
"""

GENERATORS = ("fields", "steps", "formulas", "minima", "proofs", "classes", "operators", "torch_models")
