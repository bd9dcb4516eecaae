"""Targets of any type as a vector, and class labels as ±1."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from discretizations.core.arrays import Array, Mask
from discretizations.core.errors import InputError
from nsa_ode.io.tabular.cells import Column, composed, is_missing, to_cell, to_column, to_number
from nsa_ode.io.tabular.wording import counted, numbered, shorten

Label: TypeAlias = str | float


class Labels(NamedTuple):
    signs: Array  # ±1, for each row that is kept
    kept: Mask
    notes: tuple[str, ...]


def to_vector(y: ArrayLike) -> Column:
    """The targets as numbers, or as words if any is one. An entry that is masked is missing."""
    try:
        values = np.asarray(y)
    except ValueError:
        raise InputError("The target must be a vector with one value for each row.") from None
    if values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    if values.ndim != 1:
        raise InputError(f"The target must be a vector with one value for each row, not of shape {values.shape}.")
    masked = np.ravel(y.mask) if isinstance(y, np.ma.MaskedArray) else False
    if values.dtype.kind in "biuf":
        return np.where(masked, np.nan, values.astype(np.float64))
    return to_column([to_cell(value) for value in np.where(masked, np.array(None), values.astype(object))])


def binary_labels(y: ArrayLike, classes: Sequence[Label] | None = None) -> Labels:
    """Two classes as ±1. The larger label is +1, or `classes=(a, b)` keeps the rows of those two, and b is +1."""
    labels = to_vector(y)
    if (missing := np.flatnonzero(is_missing(labels))).size:
        raise InputError(f"The label is missing or infinite in {numbered('row', missing)}.")
    found = distinct(labels)
    if classes is None and set(found) <= {-1.0, 1.0}:
        return Labels(labels, np.ones(labels.size, dtype=bool), ())
    negative, positive = _only_two(found) if classes is None else _chosen_two(classes, found)
    kept = (labels == negative) | (labels == positive)
    which = "The larger label" if classes is None else "The label"
    notes = [f"{which}, {_shown(positive)}, was taken as +1, and {_shown(negative)} as −1."]
    if not kept.all():
        notes.append(f"Left out {counted(int(np.sum(~kept)), 'row')} of other classes.")
    return Labels(np.where(labels[kept] == positive, 1.0, -1.0), kept, tuple(notes))


def distinct(column: Column) -> list[Label]:
    """The values that occur, in rising order, and words in that of a dictionary."""
    return sorted(
        set(column.tolist()), key=lambda label: (label.casefold(), label) if isinstance(label, str) else label
    )


def _only_two(found: list[Label]) -> list[Label]:
    if len(found) == 1:
        raise InputError(f"Every label is {_listed(found)}, and two classes are needed. Is the target the right one?")
    if len(found) > 2:
        raise InputError(
            f"The target has {len(found):,} classes: {_listed(found)}. Pick two, as in "
            f"classes=({_listed(found[:2])}) (--classes), or another target with target= (--target)."
        )
    return found


def _chosen_two(classes: Sequence[Label], found: list[Label]) -> list[Label]:
    wanted = classes.split(",") if isinstance(classes, str) else np.ravel(np.array(classes, dtype=object))
    chosen = [_match(label, found) for label in wanted]
    if len(chosen) != 2 or chosen[0] == chosen[1]:
        raise InputError(f"classes (--classes) takes two different labels out of {_listed(found)}.")
    return chosen


def _match(wanted: object, found: list[Label]) -> Label:
    """The label as it was typed, or as a number, or else in any case."""
    text = composed(str(wanted).strip())
    exact = [label for label in found if label in (text, to_number(text))]
    loose = [label for label in found if str(label).casefold() == text.casefold()]
    for matches in (exact, loose):
        if len(matches) == 1:
            return matches[0]
    raise InputError(f"No row has the class {wanted!r}. The classes are {_listed(found)}.")


def _listed(labels: list[Label]) -> str:
    return shorten([_shown(label) for label in labels])


def _shown(label: Label) -> str:
    return repr(label).removesuffix(".0")
