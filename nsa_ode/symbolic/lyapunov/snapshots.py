"""A claim at one time, in floating point and well scaled: what the searches look at."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from discretizations.core.arrays import Array
from nsa_ode.symbolic.lyapunov.claims import Claim
from nsa_ode.symbolic.tracing import Inner


@dataclass(frozen=True)
class Snapshot:
    """The inequalities, and last the target: `values[i]` holds the weights of the gaps, and `grams[i]` the matrix.

    Each gap is counted in its `value_units`, each atom in its `atom_units`, and each form is scaled too.
    """

    values: Array
    grams: Array
    value_units: Array
    atom_units: Array


def snapshot(claim: Claim, u: Fraction) -> Snapshot:
    """Scaled so that the entries are as near to 1 as can be, whatever the units of x, f and the time."""
    forms, field = [*claim.forms, claim.target], claim.field
    values = np.zeros((len(forms), len(claim.values)))
    grams = np.zeros((len(forms), len(claim.atoms), len(claim.atoms)))
    for i, form in enumerate(forms):
        for quantity, element in form.items():
            number = field.as_float(field.at(element, u))
            if isinstance(quantity, Inner):
                a, b = claim.atoms.index(quantity.left), claim.atoms.index(quantity.right)
                grams[i, a, b] = grams[i, b, a] = number if a == b else number / 2
            elif quantity in claim.values:
                values[i, claim.values.index(quantity)] = number
    value_units, atom_units = _units(values, grams)
    values, grams = values * value_units, grams * np.outer(atom_units, atom_units)
    sizes = np.maximum(abs(values).max(axis=1, initial=0), abs(grams).max(axis=(1, 2), initial=0))
    sizes[sizes == 0] = 1
    return Snapshot(values / sizes[:, None], grams / sizes[:, None, None], value_units, atom_units)


def _units(values: Array, grams: Array) -> tuple[Array, Array]:
    """Powers of two, by least squares on the logarithms of the entries that are not 0."""
    forms, gaps = values.shape
    unit = np.eye(forms + gaps + grams.shape[1])
    of_form, of_gap, of_atom = np.split(unit, [forms, forms + gaps])
    i, gap = np.nonzero(values)
    j, a, b = np.nonzero(grams)
    rows = np.vstack([of_form[i] + of_gap[gap], of_form[j] + of_atom[a] + of_atom[b]])
    logarithms = np.log2(abs(np.concatenate([values[i, gap], grams[j, a, b]])))
    scales = 2.0 ** np.rint(np.linalg.lstsq(rows, -logarithms)[0])
    return scales[forms : forms + gaps], scales[forms + gaps :]
