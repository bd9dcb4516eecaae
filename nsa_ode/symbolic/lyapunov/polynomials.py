"""Multipliers that are polynomials in u, found by asking the same of each power of u. That is enough for all u > 0."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from sympy.polys.fields import FracElement
from sympy.polys.rings import PolyElement

from nsa_ode.symbolic.lyapunov.algebra import Affine, combination
from nsa_ode.symbolic.lyapunov.claims import ExactForm, atoms_of, values_of
from nsa_ode.symbolic.lyapunov.numbers import Constant, Field, common_denominator
from nsa_ode.symbolic.lyapunov.programs import Program
from nsa_ode.symbolic.tracing import Atom, Inner, Quantity


@dataclass(frozen=True)
class Multipliers:
    """The multiplier of the inequality at each place is `factors[place]`·Σⱼ x[unknowns[place][j]]·uʲ."""

    field: Field
    unknowns: Mapping[int, Sequence[int]]
    factors: Mapping[int, FracElement]

    def at(self, x: Sequence[Constant]) -> dict[int, FracElement]:
        field, found = self.field, {}
        for place, unknowns in self.unknowns.items():
            terms = (field.constant(x[unknown]) * field.u**power for power, unknown in enumerate(unknowns))
            found[place] = self.factors[place] * sum(terms, field.zero)
        return found


def require_nonpositive(
    program: Program, parts: Mapping[int, ExactForm], inequalities: Mapping[int, ExactForm], lift: int = 0
) -> Multipliers:
    """Add to the program that Σ x[unknown]·parts[unknown] ≤ 0, by the inequalities with new multipliers.

    The sum is first multiplied by (1 + u)^lift, which allows multipliers of a higher degree.
    """
    field = program.field
    factor = (
        common_denominator(field, (each for form in parts.values() for each in form.values())) * (1 + field.u) ** lift
    )
    terms = [(unknown, 0, _polynomials(field, form, factor)) for unknown, form in parts.items()]
    top = max(_degree(polynomials) for _, _, polynomials in terms)
    unknowns, factors = {}, {}
    for place, form in inequalities.items():
        denominator = common_denominator(field, form.values())
        polynomials = _polynomials(field, form, denominator)
        unknowns[place] = [program.unknown(nonnegative=True) for _ in range(max(top - _degree(polynomials), 0) + 1)]
        factors[place] = denominator / factor
        terms += [(unknown, shift, polynomials) for shift, unknown in enumerate(unknowns[place])]

    by_power: dict[int, dict[Quantity, Affine]] = {}
    for unknown, shift, polynomials in terms:
        for quantity, polynomial in polynomials.items():
            for (power,), coefficient in polynomial.items():
                by_power.setdefault(power + shift, {}).setdefault(quantity, {})[unknown] = coefficient
    everything = [*parts.values(), *inequalities.values()]
    atoms, values = atoms_of(everything), values_of(everything)
    for _, at_power in sorted(by_power.items()):
        program.equations += [at_power[value] for value in values if value in at_power]
        if atoms:
            program.blocks.append([[_negated_entry(field, at_power, a, b) for b in atoms] for a in atoms])
    return Multipliers(field, unknowns, factors)


def _negated_entry(field: Field, form: Mapping[Quantity, Affine], a: Atom, b: Atom) -> Affine:
    """Of the symmetric matrix of a form."""
    return combination([(field.rational(Fraction(-1, 1 if a == b else 2)), form.get(Inner(a, b), {}))])


def _polynomials(field: Field, form: ExactForm, factor: FracElement) -> dict[Quantity, PolyElement]:
    cleared = {quantity: element * factor for quantity, element in form.items()}
    return {quantity: field.sampled(each.numer.exquo(each.denom)) for quantity, each in cleared.items()}


def _degree(polynomials: Mapping[Quantity, PolyElement]) -> int:
    return max((polynomial.degree() for polynomial in polynomials.values()), default=0)
