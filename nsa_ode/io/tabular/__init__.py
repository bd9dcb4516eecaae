"""Readers of data files and DataFrames, with a note for everything that they decide for the user.

`dataset` is the entry point. It gets the bytes from `source`, picks a reader by their content (`delimited`, `excel`,
`frames`, `arrays`, `libsvm` or `matrix_market`), and turns the resulting `Table` into features and a target.
Only `binary_labels` is imported here, since the rest needs SciPy.
"""

from nsa_ode.io.tabular.cells import binary_labels

__all__ = ["binary_labels"]
