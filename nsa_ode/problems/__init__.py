"""What is solved: built-in objectives, data files, formulas, nonsmooth terms, and monotone operators."""

from nsa_ode.problems.examples import CATALOGUE, named
from nsa_ode.problems.loading import formula, load
from nsa_ode.problems.operators import operator, saddle
from nsa_ode.problems.penalties import Ball, Box, CustomPenalty, L1Norm, NuclearNorm, Simplex
from nsa_ode.problems.problem import Problem
from nsa_ode.problems.pytorch.model import from_torch
from nsa_ode.problems.standard import lasso, least_squares, log_sum_exp, logistic, matrix_completion, quadratic, ridge

__all__ = [  # noqa: RUF022 (the reference lists them in this order)
    "Problem",
    "load",
    "formula",
    "from_torch",
    "operator",
    "saddle",
    "named",
    "CATALOGUE",
    "quadratic",
    "least_squares",
    "ridge",
    "lasso",
    "logistic",
    "log_sum_exp",
    "matrix_completion",
    "L1Norm",
    "NuclearNorm",
    "Box",
    "Ball",
    "Simplex",
    "CustomPenalty",
]
