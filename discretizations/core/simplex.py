"""The entropic geometry of the probability simplex: softmax, log-sum-exp and the Kullback-Leibler divergence."""

from discretizations.core.arrays import TINY, Array, column, namespace
from discretizations.core.errors import InputError
from discretizations.core.jax_setup import is_traced


def log_sum_exp(u: Array) -> Array:
    xp = namespace(u)
    top: Array = u.max(axis=0)
    return top + xp.log(xp.exp(u - top).sum(axis=0))


def softmax(u: Array) -> Array:
    weights = namespace(u).exp(u - u.max(axis=0))
    total: Array = weights.sum(axis=0)
    return weights / total


def divergence(x: Array, u: Array) -> Array:
    """KL(x, softmax(u)), for an x that may have zeros."""
    x = column(x, u)
    total: Array = (x * (namespace(x).log(x + TINY) - u + log_sum_exp(u))).sum(axis=0)
    return total


def interior_start(x0: Array) -> Array:
    """The dual point log x0."""
    if not is_traced(x0) and x0.min() <= 0:
        raise InputError("Mirror descent never leaves a face of the simplex. Start from a strictly positive x0.")
    return namespace(x0).log(x0)
