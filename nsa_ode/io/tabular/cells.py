"""What the text of a cell means: a number, a missing value, a word or a class label."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from discretizations.core.arrays import Array, Mask
from discretizations.core.errors import InputError
from nsa_ode.io.tabular.messages import counted, numbered, shorten

Words: TypeAlias = NDArray[Any]  # strings, with "" for what is missing
Column: TypeAlias = NDArray[Any]  # floats, with NaN for what is missing, or else words

OTHER_MARK = {".": ",", ",": "."}  # where one marks decimals, the other may mark thousands

# A cell of a DataFrame or a sheet may be a number already. As a string it gets this prefix, which no text contains,
# so that it is never parsed with the table's decimal mark.
_NUMBER_PREFIX = "\x02"

_MISSING = frozenset({"", "na", "n/a", "nan", "null", "?", "<na>"})
_MISSING_AMONG_NUMBERS = _MISSING | {"none", "missing", ".", "-", "--", "–", "—"}  # among words these may be labels
_NOT_A_NUMBER = re.compile(r"[-+−]?(?:nan(?:\(\w*\))?|1\.#(?:qnan|snan|ind)0*)")  # as C libraries print it
_INFINITE = re.compile(r"[-+−]?(?:inf|infinity|∞|1\.#inf0*)")
# #DIV/0!, #NAME? and the like in any language, and LibreOffice's Err:502
SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[^\W\d]+(?:/0)?[!?]|#(?:n/[ad]|nv|н/д)|err:\d{3}", re.IGNORECASE)
# A measurement beyond the limits of detection: <0.1, >1000, <LOD, n.d. (not detected), BDL (below the limit)
_CENSORED = re.compile(
    r"(?:[<>]=?|[≤≥])\s*[-+−]?[\d.,]*\d(?:e[-+]?\d+)?|[<>]\s*(?:[lu]?lo[dq]|m?dl)|n[./]?\s?[dq]\.?|n\.\s?a\.|bdl|blq",
    re.IGNORECASE,
)
_DAY = r"\d{4}-\d\d|\d{1,4}(?:[-/.]\d\d?[-/.]|[- ][a-z]{3,9}[- ])\d{1,4}|[a-z]{3,9}\.? \d\d?, \d{4}"
_TIME = r"\d\d?:\d\d(?::[\d.]+)? ?(?:[ap]m|z|utc|[-+][\d:]+)?"
_DATE_OR_TIME = re.compile(rf"(?:{_DAY})(?:[ t]{_TIME})?|(?:-?\d+ days?,? \+?)?{_TIME}", re.IGNORECASE)
_BOOLEANS = {"true": 1.0, "false": 0.0}
_MAX_NUMERIC_CATEGORIES = 10  # as in 0, 1, 2, "3+", or a scale from 1 to 10 with "unsure"
_THOUSANDS_SEPARATORS = " '’\u00a0\u202f\u2009"  # valid with either decimal mark

Label: TypeAlias = str | float


def _number_pattern(decimal: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{OTHER_MARK[decimal]}{_THOUSANDS_SEPARATORS}]\d{{3}})+)"
    exponent = r"(?:[eE][-+−]?|[dD][-+])\d+"  # Fortran writes 1.5D+03
    return re.compile(rf"[-+−–]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:{exponent})?")


NUMBER_PATTERNS = {decimal: _number_pattern(decimal) for decimal in OTHER_MARK}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}−–dD", ".--ee", other + _THOUSANDS_SEPARATORS) for mark, other in OTHER_MARK.items()
}


def to_cell(value: object) -> str:
    """A value of a frame, a sheet or an array as a cell."""
    if value is None:
        return ""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, bool | int | np.integer) or not isinstance(value, Real | Decimal):
        return str(value).replace("\x00", "").replace(_NUMBER_PREFIX, "").strip()
    number = float(value)
    return _NUMBER_PREFIX + repr(number) if math.isfinite(number) else repr(number)


def as_written(cell: str) -> str:
    """The cell as the user sees it, without the prefix of a number."""
    return cell.removeprefix(_NUMBER_PREFIX)


def to_number(cell: str, decimal: str = ".") -> float | None:
    """The value of a stripped cell: NaN if it is missing, None if it is a word."""
    if cell.startswith(_NUMBER_PREFIX):
        return float(as_written(cell))
    if NUMBER_PATTERNS[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    folded = cell.casefold()
    if folded in _MISSING_AMONG_NUMBERS or _NOT_A_NUMBER.fullmatch(folded) or SPREADSHEET_ERROR.fullmatch(cell):
        return math.nan
    return math.inf if _INFINITE.fullmatch(folded) else _BOOLEANS.get(folded)


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    if cell.startswith(_NUMBER_PREFIX) or cell.casefold() in _BOOLEANS:
        return True
    return any(pattern.fullmatch(cell) for pattern in NUMBER_PATTERNS.values())


def is_censored(cell: str) -> bool:
    return _CENSORED.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    """Whether the cell is neither a number nor a missing or censored value."""
    return to_number(cell) is None and not is_number(cell) and not is_censored(cell)


def to_numbers(cells: Sequence[str], decimal: str = ".") -> Array | None:
    """The cells as floats, or None if any is a word."""
    joined = "".join(cells)
    if OTHER_MARK[decimal] not in joined and "_" not in joined:  # the fast path, which would read 1_0 as 10
        with suppress(ValueError):
            return np.array(cells if decimal == "." else [cell.replace(",", ".") for cell in cells], dtype=float)
    numbers = {}
    for cell in set(cells):
        numbers[cell] = to_number(cell, decimal)
        if numbers[cell] is None:
            return None
    return np.array([numbers[cell] for cell in cells], dtype=float)


def censored_as_missing(cells: Sequence[str], decimal: str) -> Array | None:
    """The cells as floats with NaN for a censored value, or None if any is other text."""
    return to_numbers(["" if is_censored(cell) else cell for cell in cells], decimal)


def normalized(text: str) -> str:
    """The text in Unicode normal form C. An é may be one code point or two, and both look the same."""
    return unicodedata.normalize("NFC", text)


def to_words(cells: Sequence[str]) -> Words:
    words = [
        "" if cell.casefold() in _MISSING or SPREADSHEET_ERROR.fullmatch(cell) else normalized(as_written(cell))
        for cell in cells
    ]
    return np.array(words, dtype=np.dtypes.StringDType())


def to_column(cells: Sequence[str]) -> Column:
    """Numbers, or words if any cell is one."""
    numbers = to_numbers(cells)
    return to_words(cells) if numbers is None else numbers


def holds_words(column: Column) -> bool:
    return column.dtype.kind == "T"


def is_missing(column: Column) -> Mask:
    """Where a value is missing or infinite."""
    missing: Mask = column == "" if holds_words(column) else ~np.isfinite(column)
    return missing


def as_words(numbers: Array) -> Words:
    """Numbers that stand for categories."""
    return to_words([repr(number).removesuffix(".0") for number in numbers.tolist()])


def are_numbers_with_stray_text(words: Words) -> bool:
    """Whether a column of text is one of measurements with a stray word, such as "failed", and not of categories."""
    return sum(map(is_number, set(words.tolist()))) > _MAX_NUMERIC_CATEGORIES


def are_dates(words: Words) -> bool:
    """Whether a column of text holds dates, times of day or durations."""
    return all(_DATE_OR_TIME.fullmatch(word) for word in words.tolist() if word)


def are_names(words: Words) -> bool:
    """Whether every row has a text of its own, so that the texts are identifiers and not categories."""
    given = words[words != ""]
    return len(set(given.tolist())) == len(given) > 2


def first_word(words: Words) -> int:
    """The index of the first cell that is not a number, for a message about stray text."""
    for test in (is_word, lambda cell: to_number(cell) is None, bool):
        for index, cell in enumerate(words):
            if test(cell):
                return index
    return 0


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
    negative, positive = _require_two_classes(found) if classes is None else _chosen_classes(classes, found)
    kept = (labels == negative) | (labels == positive)
    which = "The larger label" if classes is None else "The label"
    notes = [f"{which}, {_format_label(positive)}, was taken as +1, and {_format_label(negative)} as −1."]
    if not kept.all():
        notes.append(f"Left out {counted(int(np.sum(~kept)), 'row')} of other classes.")
    return Labels(np.where(labels[kept] == positive, 1.0, -1.0), kept, tuple(notes))


def distinct(column: Column) -> list[Label]:
    """The values that occur, in increasing order, or in alphabetical order if they are words."""
    return sorted(
        set(column.tolist()), key=lambda label: (label.casefold(), label) if isinstance(label, str) else label
    )


def _require_two_classes(found: list[Label]) -> list[Label]:
    if len(found) == 1:
        raise InputError(
            f"Every label is {_format_labels(found)}, and two classes are needed. Is the target the right one?"
        )
    if len(found) > 2:
        raise InputError(
            f"The target has {len(found):,} classes: {_format_labels(found)}. Pick two, as in "
            f"classes=({_format_labels(found[:2])}) (--classes), or another target with target= (--target)."
        )
    return found


def _chosen_classes(classes: Sequence[Label], found: list[Label]) -> list[Label]:
    wanted = classes.split(",") if isinstance(classes, str) else np.ravel(np.array(classes, dtype=object))
    chosen = [_find_label(label, found) for label in wanted]
    if len(chosen) != 2 or chosen[0] == chosen[1]:
        raise InputError(f"classes (--classes) takes two different labels out of {_format_labels(found)}.")
    return chosen


def _find_label(wanted: object, found: list[Label]) -> Label:
    """The label as it was typed, or as a number, or else in any case."""
    text = normalized(str(wanted).strip())
    exact = [label for label in found if label in (text, to_number(text))]
    ignoring_case = [label for label in found if str(label).casefold() == text.casefold()]
    for matches in (exact, ignoring_case):
        if len(matches) == 1:
            return matches[0]
    raise InputError(f"No row has the class {wanted!r}. The classes are {_format_labels(found)}.")


def _format_labels(labels: list[Label]) -> str:
    return shorten([_format_label(label) for label in labels])


def _format_label(label: Label) -> str:
    return repr(label).removesuffix(".0")
