"""Losses centred on their minimiser: e ↦ f(x⋆ + e) − f(x⋆) − <∇f(x⋆), e>, in forms in which nothing cancels."""

from nsa_ode.problems.bregman.base import Excess
from nsa_ode.problems.bregman.log_sum_exp import LogSumExpExcess
from nsa_ode.problems.bregman.logistic import LogisticExcess

__all__ = ["Excess", "LogSumExpExcess", "LogisticExcess"]
