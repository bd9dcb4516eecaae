"""How long the explorer takes to follow a slider or a drag, on the named problems in two dimensions."""

import statistics
import sys
import time
import warnings
from pathlib import Path

from timing import shown, table

import nsa_ode
from nsa_ode.explorer.plot_data import plot_data_of
from nsa_ode.explorer.request import Menu, UserOptions, initial_request, resolve_request

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.browsing import CHROMIUM, Visit, chromium

PROBLEMS = [name for name, build in nsa_ode.problems.CATALOGUE.items() if build().n == 2]
MOVES = 15
DEAREST = "nsa"  # of the methods: it has five flows, of which two switch
# From the change of a slider in the browser until the frame that shows the answer has been painted.
MOVE_AND_WAIT = """async () => {
    const slider = Bokeh.documents[0].get_model_by_name("eta"), state = document.body.dataset
    const before = state.answer, began = performance.now()
    const answered = new Promise(done => new MutationObserver(() => state.answer != before && done())
        .observe(document.body, {attributes: true}))
    slider.value -= slider.step
    await answered
    await new Promise(done => requestAnimationFrame(() => setTimeout(done)))
    return (performance.now() - began) / 1000
}"""


def in_python(problem: str, move: str, method: str | None = None) -> float:
    """The median time from a request to its picture."""
    menu = Menu(UserOptions(problem=problem, method=method))
    request = initial_request(menu)
    plan, background, times = resolve_request(menu, request), None, []
    eta, x0 = plan.method.eta, plan.problem.entry.x0
    for share in (1 - 0.02 * count for count in range(MOVES)):
        moved = (
            request._replace(values={"eta": share * eta}) if move == "slider" else request._replace(x0=(*share * x0,))
        )
        began = time.perf_counter()
        background = plot_data_of(resolve_request(menu, moved).run(), moved.problem_key, background).background
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def in_chromium(problem: str) -> float:
    with nsa_ode.explore(problem=problem, browser=False) as explorer, chromium() as browser:
        page, times = Visit(browser, explorer.url).page, []
        for _ in range(MOVES):
            page.wait_for_timeout(200)
            times.append(page.evaluate(MOVE_AND_WAIT))
    return statistics.median(times)


if __name__ == "__main__":
    warnings.simplefilter("ignore", nsa_ode.AccuracyWarning)
    rows = []
    for name in PROBLEMS:
        painted = shown(in_chromium(name)) if CHROMIUM else "no Chromium"
        computed = [in_python(name, "slider"), in_python(name, "drag"), in_python(name, "slider", DEAREST)]
        rows.append([name, painted, *map(shown, computed)])
    header = ["Problem", "Slider, until painted", "Slider, computed", "Drag, computed", f"`{DEAREST}`, computed"]
    print(table(header, rows))
