"""`find_energy`: search for the energy with the best rate, and prove it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

import sympy as sp

from discretizations.core.errors import InputError
from discretizations.core.parameters import POSITIVE
from discretizations.core.results import DynamicsInfo
from discretizations.methods.base import Method
from nsa_ode.flows.base import Flow
from nsa_ode.formulas.energy import FlowEnergy
from nsa_ode.printing.notation import Notation
from nsa_ode.studies.certify.certify import (
    certify,
    explaining_refusals,
    lyapunov_problem,
    require_dynamics,
    requiring_purity,
)
from nsa_ode.studies.certify.proof import Printable, Proof
from nsa_ode.symbolic.lyapunov.flow_energies import FlowEnergySearch
from nsa_ode.symbolic.lyapunov.method_rates import Contraction, MethodRateSearch
from nsa_ode.symbolic.lyapunov.problem import FunctionClass
from nsa_ode.symbolic.lyapunov.report import class_in_words
from nsa_ode.symbolic.tracing import T, exact

_LONGEST_DECIMAL = 10  # up to this many places, a rate is printed as 0.84963 rather than 84963/100000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FoundEnergy(Printable):
    """The best rate that an energy of the form sought was proved to give. It is true in an `if` only if there is one.

    Attributes:
        subject: The flow or the method.
        kind: "exponential" for F = O(exp(−rate·t)), "power" for F = O(1/t^rate), or for a method "geometric", for a
            distance from x⋆ of O(rateᵏ). None if no rate was proved.
        rate: The rate that passed the exact check. `exact_rate` is the same as a SymPy number.
        estimate: The best rate by the numerical solver, which is not a proof. For a method it may be 1 or more.
        energy: For a flow, the energy, as a candidate for `energy_study` and `certify`. Its `str` is its formula.
        proof: For a flow, what `certify` says of that energy.
    """

    subject: DynamicsInfo
    kind: Literal["exponential", "power", "geometric"] | None = None
    exact_rate: sp.Expr | None = None
    estimate: float | None = None
    energy: FlowEnergy | None = None
    proof: Proof | None = None
    notes: tuple[str, ...] = ()
    _functions: FunctionClass = field(repr=False)
    _contraction: Contraction | None = field(default=None, repr=False)
    _unpicklable = ("_contraction",)

    @property
    def rate(self) -> float | None:
        """The rate that passed the exact check."""
        return None if self.exact_rate is None else float(self.exact_rate)

    def __bool__(self) -> bool:
        return self.kind is not None

    def _paragraphs(self, notation: Notation) -> Iterator[str]:
        subject, rate = notation.prose(str(self.subject)), self.exact_rate
        if rate is None:
            yield f"No rate was proved for {subject} on every {class_in_words(self._functions, notation)}."
            if self.estimate is not None:
                yield f"The best factor for each step that the solver sees is {self.estimate:.5f}."
        elif self._contraction is not None:
            is_decimal = rate.is_Rational and (rate * 10**_LONGEST_DECIMAL).is_Integer
            base = f"{self.rate:.{_LONGEST_DECIMAL}g}" if is_decimal else notation.bracketed(notation.scalar(rate))
            yield f"Proved: the distance of {subject} from the minimiser is {notation.inline(f'O({base}^k)')}."
            yield from self._contraction.paragraphs(notation)
        else:
            assert self.proof is not None
            decay = notation.scalar(T**-rate if self.kind == "power" else sp.exp(-rate * T))
            order, formula = notation.inline(f"F = O({decay})"), notation.typed(str(self.energy))
            yield f"Found for {subject}: {order}, by the energy {formula}"
            yield from self.proof._paragraphs(notation)


def find_energy(dynamics: Flow | Method, *, mu: float = 0.0, L: float = math.inf, share: float = 0.01) -> FoundEnergy:
    """Find an energy with the best rate, among those that are F plus a quadratic in the state, and prove it.

    A flow with constant coefficients gets an exponential rate if μ > 0, and any other flow a power of t. A method
    with fixed momentum gets the factor by which its distance from x⋆ shrinks in each step. A solver suggests the rate;
    only one that passes the exact check is returned.

    Args:
        dynamics: A flow or a method.
        mu: The class holds the μ-strongly convex functions. A method needs μ > 0.
        L: Their gradients are L-Lipschitz. A method needs a finite L.
        share: An exponential energy must be at least this fraction of exp(rate·t)·F. A smaller one allows a better
            rate, and gives a larger constant in the bound.

    Raises:
        InputError: With the reason, if the flow or the method cannot be treated exactly.

    Example:
        >>> import nsa_ode
        >>> from nsa_ode import flows
        >>> found = nsa_ode.find_energy(flows.SuBoydCandes(r=2))
        >>> found.kind, found.exact_rate, found.proof.status
        ('power', 4/3, 'proved')
    """
    require_dynamics(dynamics, "find_energy")
    if POSITIVE.checked("share", share) > 1:
        raise InputError(f"share must be at most 1, not {share!r}.")
    lyapunov = replace(lyapunov_problem(dynamics, None, mu, L), is_candidate=True)
    nothing = FoundEnergy(subject=dynamics.describe(), _functions=lyapunov.functions)
    with explaining_refusals("find an energy for", dynamics), requiring_purity(dynamics):
        if isinstance(dynamics, Method):
            search = MethodRateSearch(lyapunov)
            if (found := search.contraction()) is None:
                return replace(nothing, estimate=search.estimate)
            return replace(
                nothing, kind="geometric", exact_rate=found.rate, estimate=search.estimate, _contraction=found
            )
        suggestions = FlowEnergySearch(lyapunov, exact(share)).suggestions()
        for each in suggestions:
            energy = FlowEnergy(each.formula)
            if proof := certify(dynamics, energy, mu=mu, L=L, budget=0):
                return replace(
                    nothing, kind=each.kind, exact_rate=each.rate, estimate=each.estimate, energy=energy, proof=proof
                )
    return nothing
