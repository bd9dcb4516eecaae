"""Mathematics as plain text and as LaTeX.

`symbols` has the Greek alphabet and the rules for names, and imports no SymPy, so that the command line and the figures
can use it. `printers` prints SymPy expressions, and `notation` lays out the sums and displays of a proof.
"""
