"""Studies: the only place where flows meet methods."""
