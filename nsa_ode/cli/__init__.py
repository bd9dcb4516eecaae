"""The command line. Each command parses its options, runs one study, and writes a table, a figure and files."""

from nsa_ode.cli.app import main

__all__ = ["main"]
