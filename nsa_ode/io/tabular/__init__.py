"""Data files, frames and typed formulas as arrays and expressions, with a note for all that is decided for the user.

A file passes through `source` (bytes), `formats` (which reader), and that reader, and becomes a `Table`. `dataset`
then picks the target and the features. Only `binary_labels` is imported here, since the rest needs SciPy.
"""

from nsa_ode.io.tabular.cells import binary_labels

__all__ = ["binary_labels"]
