"""The command line: arguments, then one study, then a table, a figure and files."""

from nsa_ode.cli.app import main

__all__ = ["main"]
