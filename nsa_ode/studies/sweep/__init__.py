"""Sweeps over a grid of parameters or starts.

`sweep` lays out a `grid` and makes a `job` of it. The job runs in pieces (`chunk`), here (`local`) or on a user's
pool or cluster (`executors`), to which it travels as a `parcel`. Finished chunks are kept in a `store`, which knows
its sweep by its `identity`, and are gathered into the `result`.
"""
