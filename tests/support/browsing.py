"""Driving the explorer in Chromium, for its tests and its benchmark."""

import shutil
from contextlib import contextmanager

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
LAPTOP = {"width": 1366, "height": 768}
_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
_MODEL = "Bokeh.documents[0].get_model_by_name"


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=[*_OFFLINE, "--disable-gpu"])


class Visit:
    """A tab on the explorer. Each action returns once the page has answered it."""

    def __init__(self, browser, url, size=LAPTOP):
        self.page = browser.new_page(viewport=size)
        self.page.set_default_timeout(60_000)
        self.requested, self.errors = [], []
        self.page.on("request", lambda request: self.requested.append(request.url))
        self.page.on("pageerror", lambda error: self.errors.append(str(error)))
        with self.answered():
            assert self.page.goto(url).ok

    @contextmanager
    def answered(self):
        before = self.page.evaluate("Number(document.body.dataset.answer ?? 0)")
        yield
        has_answered = f"document.body.dataset.answer > {before} && document.body.dataset.state != 'working'"
        self.page.wait_for_function(has_answered)

    def read(self, model, attribute):
        return self.page.evaluate(f"{_MODEL}({model!r}).{attribute}")

    def column(self, source, name):
        """A column of what is drawn."""
        listed = "column => Array.from(column, entry => entry.length === undefined ? entry : Array.from(entry))"
        return self.page.evaluate(f"({listed})({_MODEL}({source!r}).data[{name!r}])")

    def text(self, part):
        return self.page.locator(f"div.{part} .bk-clearfix").inner_text()

    def select(self, widget, key):
        with self.answered():
            self.page.locator(f".{widget} select").select_option(key)

    def type_formula(self, text):
        with self.answered():
            self.page.locator(".formula input").fill(text)
            self.page.keyboard.press("Enter")

    def click_slider(self, slider, share):
        self.page.locator(f".{slider} .noUi-state-tap").wait_for(state="detached")  # it ignores a click while it glides
        box = self.page.locator(f".{slider} .noUi-base").bounding_box()
        self.page.mouse.click(box["x"] + share * box["width"], box["y"] + box["height"] / 2)

    def slide(self, slider, share):
        with self.answered():
            self.click_slider(slider, share)

    def pixel(self, point):
        """Where on the page a point of the overlay is."""
        return self.page.evaluate(
            f"""([x, y]) => {{
                const view = Bokeh.index.get_one({_MODEL}("overlay")), box = view.el.getBoundingClientRect()
                return [box.x + view.frame.x_scale.compute(x), box.y + view.frame.y_scale.compute(y)]
            }}""",
            list(point),
        )

    def drag_start_to(self, point):
        mouse = self.page.mouse
        with self.answered():
            mouse.move(*self.pixel(self.column("start", "x") + self.column("start", "y")))
            mouse.down()
            mouse.move(*self.pixel(point), steps=5)
            mouse.up()
