"""The explorer as a visitor drives it, in Chromium. Its numbers are held against those of `compare`."""

import contextlib
import io
from dataclasses import dataclass

import numpy as np
import pytest
from support.browsing import CHROMIUM, Visit, chromium

import discretizations as dz
import nsa_ode
from nsa_ode import flows, problems

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed"),
    pytest.mark.filterwarnings("ignore::nsa_ode.AccuracyWarning"),
]
MARKUP = "<img src=x onerror=\"document.title='taken'\"><b>$$1$$</b>"


@dataclass(frozen=True)
class Marked(dz.GradientDescent):
    name = MARKUP
    about = dz.About(MARKUP, equation=r"x \) " + MARKUP)


def assert_shows(visit, result):
    """The table has every cell of `compare`'s, and the curves are its arrays."""
    shown = visit.text("numbers")
    heading, (_, *table) = result._summary()
    assert all(text in shown for text in [*heading, *(cell for row in table for cell in row)])
    drawn = np.array([visit.column("flows", "xs"), visit.column("flows", "ys")])
    np.testing.assert_array_equal(drawn[:, :, result.plane.rows].T, np.stack([p.x for p in result.paths.values()], 1))
    gap = np.array(visit.column("gap of flows", "ys")[0], dtype=float)
    first = next(iter(result.paths.values()))
    np.testing.assert_allclose(10 ** gap[first.resolved], first.gap[first.resolved], rtol=1e-12)


def test_a_visit_follows_compare_and_survives_mistakes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    softmax = problems.named("softmax")
    with nsa_ode.explore(browser=False) as explorer, chromium() as browser:
        visit = Visit(browser, explorer.url)
        first = nsa_ode.compare(dz.NesterovSpokoiny(0.5 / softmax.L), softmax, 200)
        assert_shows(visit, first)
        assert visit.page.locator("div.equation:has(svg)").count() == 1 + len(first.paths)
        (left, bottom), (right, top) = visit.pixel([0, 0]), visit.pixel([1, 1])
        assert right - left == pytest.approx(bottom - top, rel=0.01)  # a circle would be round

        visit.slide("eta", 0.5)
        visit.slide("p", 0.5)
        method = dz.NesterovSpokoiny(
            float(f"{10 ** visit.read('eta', 'value'):.3g}"), p=round(visit.read("p", "value"), 1)
        )
        assert method.eta < 0.1 / softmax.L and method.p > 4
        assert_shows(visit, nsa_ode.compare(method, softmax, 200))
        with pytest.raises(AssertionError):
            assert_shows(visit, first)

        visit.drag_start_to([1.0, -0.4])
        start = visit.column("start", "x") + visit.column("start", "y")
        np.testing.assert_allclose(start, [1.0, -0.4], atol=0.02)
        moved = nsa_ode.compare(method, softmax.starting_at(start), 200)
        assert_shows(visit, moved)

        visit.click_slider("time", 0.1)
        k = visit.read("time", "value")
        visit.page.get_by_text(f"time t = {moved.run.t[k]:.4g},").wait_for()
        heads = np.transpose([visit.column("heads", "x"), visit.column("heads", "y")])
        assert 0 < k < 40
        np.testing.assert_array_equal(heads, [side.x[k] for side in (*moved.paths.values(), moved.run)])

        visit.page.get_by_role("button", name="Show the Python").click()
        visit.page.locator("div.script pre").wait_for()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(visit.text("script"), {})
        assert moved.table() in printed.getvalue()
        with visit.page.expect_download() as download:
            visit.page.get_by_role("button", name="Save the figure").click()
        assert download.value.path().read_bytes() == (tmp_path / "compare.png").read_bytes()

        visit.type_formula("x^2 + <b>(y")
        assert "found '<'" in visit.text("message") and not visit.text("numbers")
        visit.type_formula("x^2 + 10y^2")
        assert "L = 20" in visit.text("numbers") and not visit.text("message")
        visit.slide("eta", 0.99)
        assert "is diverging" in visit.text("message") and not visit.text("numbers")
        visit.slide("eta", 0.5)
        assert "never rises" in visit.text("numbers") and not visit.text("message")

        assert not visit.errors
        assert all(url.startswith((explorer.url, "data:")) for url in visit.requested)


def test_markup_in_a_name_is_shown_as_text():
    problem = nsa_ode.Problem(lambda x: x @ x, [1.0, 2.0], grad=lambda x: 2 * x, name=MARKUP)
    flow = flows.from_rhs(lambda t, x, problem: -problem.grad(x), order=1, name=MARKUP)
    with nsa_ode.explore(Marked(0.1), problem, 20, [flow], browser=False) as explorer, chromium() as browser:
        visit = Visit(browser, explorer.url)
        visit.page.get_by_role("button", name="Show the Python").click()
        assert visit.text("numbers").count(MARKUP) == 3
        assert MARKUP in visit.text("equations")
        assert MARKUP in visit.page.locator(".chosen-flows .choices__list--multiple").inner_text()
        assert MARKUP in visit.page.locator(".problem select").inner_text()
        assert visit.page.locator("img").count() == 0 and visit.page.title() == "nsa-ode explorer"
