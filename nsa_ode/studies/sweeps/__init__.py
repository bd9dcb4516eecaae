"""Sweeps over a grid of parameters: the job, where its chunks run, where they are kept, and the result."""
