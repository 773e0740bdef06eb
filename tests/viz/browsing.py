"""Serving a page, and working it in a browser as a person would."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np

NAME = "</title></script><script>window.broken=1</script><img src=x>"
UNIT = "<img src=y> $$x$$"
PATIENCE = 60_000  # ms
# The values that the browser holds for one layer of the first plot whose title begins so.
VALUES = """([title, layer]) => {
    const plot = [...Bokeh.documents[0].all_models].find(m => m.title?.text?.startsWith(title))
    const data = plot?.renderers[layer].data_source.data
    return data ? Array.from(data.image?.[0] ?? data[plot.renderers[layer].glyph.y.field]) : []
}"""
PLOTS = "[...Bokeh.index.query(v => v.model.type == 'Figure' && v.el.checkVisibility())]"
WINDOWS = ((1280, 720), (1920, 1080))
# Whatever is shown beyond the window's sides, or is wider than a box that hides or scrolls it.
STRAYS = """() => {
    const all = root => [...root?.querySelectorAll("*") ?? []].flatMap(e => [e, ...all(e.shadowRoot)])
    const stray = e => {
        const box = e.getBoundingClientRect(), clips = getComputedStyle(e).overflowX != "visible"
        if (!e.checkVisibility({visibilityProperty: true}) || !box.width) return false
        // Sliders and plots keep empty boxes beside what they draw.
        if (e.closest(".noUi-base, .bk-CartesianFrame, .bk-GlyphRenderer, div.bk-layer")) return false
        return box.left < -1 || box.right > innerWidth + 1 || (clips && e.scrollWidth > e.clientWidth + 2)
    }
    const found = all(document).filter(stray).map(e => `${e.tagName} ${e.className}`)
    return document.documentElement.scrollHeight > innerHeight + 1 ? [...found, "too tall"] : found
}"""


@contextmanager
def served(*arguments, **options):
    command = [sys.executable, "-m", "xlenskin", "view", *arguments, "--no-browser"]
    options |= {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def visit(browser, address):
    """The page, and a list that gathers its errors. A request for another address is stopped and listed."""
    context = browser.new_context(
        viewport={"width": 1500, "height": 1000}, offline=address.startswith("file")
    )
    page, errors = context.new_page(), []
    page.set_default_timeout(PATIENCE)

    def stop(route):
        errors.append(route.request.url)
        route.abort()

    page.route(lambda url: not url.startswith(address), stop)
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.goto(address)
    page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
    return page, errors


def values(page, title, layer=0):
    return np.array(page.evaluate(VALUES, [title, layer]), dtype=float)


def changed_by(action, page, title, layer=0):
    """That layer's values, once the action has changed them."""
    before = page.evaluate(f"a => String(({VALUES})(a))", [title, layer])
    action()
    page.wait_for_function(f"([a, old]) => String(({VALUES})(a)) != old", arg=[[title, layer], before])
    return values(page, title, layer)


def place_of(page, name, x, y):
    """Where in the window a point lies, on the plot that has this name or whose title begins so."""
    return page.evaluate(
        f"([name, x, y]) => {{ const v = {PLOTS}.find(v => v.model.name == name"
        "|| (v.model.title?.text ?? '').startsWith(name)), box = v.el.getBoundingClientRect()\n"
        "return [box.x + v.frame.x_scale.compute(x), box.y + v.frame.y_scale.compute(y)] }",
        [name, x, y],
    )


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def drag(page, plot, points):
    first, *rest = (place_of(page, plot, float(x), float(y)) for x, y in points)
    page.mouse.move(*first)
    page.mouse.down()
    for place in rest:
        page.mouse.move(*place, steps=3)
    page.mouse.up()


def download_by(page, control):
    with page.expect_download(timeout=5 * PATIENCE) as download:
        control.filter(visible=True).click()
    return Path(download.value.path()).read_bytes()


def downloaded(page, name):
    return download_by(page, page.get_by_text(f"Download {name}", exact=True))


def every_tab(page):
    """Each tab's title, once it is open."""
    for tab in page.locator(".pages button").all_inner_texts():
        press(page, tab)
        page.locator(f"css=.page-{tab.replace(' ', '-')} >> css=canvas, table, pre").first.wait_for()
        yield tab


def check_every_page_fits(page):
    for tab in every_tab(page):
        for width, height in WINDOWS:
            page.set_viewport_size({"width": width, "height": height})
            for _ in range(20):  # plots follow the window after a moment
                page.wait_for_timeout(150)
                if not (strays := page.evaluate(STRAYS)):
                    break
            assert not strays, f"{tab} at {width}: {strays}"
