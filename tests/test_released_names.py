"""Every name, call and flag of each release still works."""

import inspect
from pathlib import Path

import pytest

HERE = Path(__file__).parent
RELEASES = {"0.1": HERE / "released", "0.2": HERE / "released" / "0.2"}
TODAY = (HERE / "public-api.txt").read_text(encoding="utf-8").splitlines()  # another test keeps it current


def parameters(line):
    names = {"inf": float("inf")}
    exec(f"def function{line[line.index('(') :]}: pass", names)
    return list(inspect.signature(names["function"]).parameters.values())


def still_works(old, new):
    """Whether every call that fits the old line means the same under the new."""
    if old == new or "(" not in old or "(" not in new:
        return old == new
    before, after = parameters(old), parameters(new)
    placed = [[p.name for p in side if p.kind is not p.KEYWORD_ONLY] for side in (before, after)]
    added = {p.name: p for p in after}
    for was in before:
        now = added.pop(was.name, None)
        if now is None or (was.default is not was.empty and now.default != was.default):
            return False
    return placed[1][: len(placed[0])] == placed[0] and all(p.default is not p.empty for p in added.values())


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_that_was_released_is_lost(release):
    released = (RELEASES[release] / "public-api.txt").read_text(encoding="utf-8").splitlines()
    today = {line.partition("(")[0]: line for line in TODAY}
    assert not [line for line in released if not still_works(line, today.get(line.partition("(")[0], ""))]


@pytest.mark.parametrize("new", ["", "f(b, a=1)", "f(a, b=2)", "f(a, *, b=1)", "f(a, c=0, b=1)", "f(a, b=1, *, c)"])
def test_a_break_would_be_seen(new):
    assert still_works("f(a, b=1)", "f(a=0, b=1, c=2, *, d=3)")
    assert not still_works("f(a, b=1)", new)


@pytest.mark.parametrize("statement", (RELEASES["0.2"] / "imports.txt").read_text(encoding="utf-8").splitlines())
def test_an_import_that_the_manual_showed_works(statement):
    names = {}
    exec(statement, names)
    assert statement.split()[-1] in names
