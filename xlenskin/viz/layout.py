"""Pages that fill the window and follow its size, by CSS alone, so that a saved page does too."""

import sys


def css(**rules: str) -> list[str]:
    """A stylesheet for a widget or a layout. It overrules the size that bokeh works out."""
    declared = "; ".join(f"{name.replace('_', '-')}: {value} !important" for name, value in rules.items())
    return [f":host {{{declared}}}"]


SHRINKING = {"min_width": "0", "min_height": "0", "max_width": "none", "max_height": "none"}
FIXED = css(flex="none", max_width="calc(100% - 20px)")
TABS = [*FIXED, ".bk-btn-group {flex-wrap: wrap} .bk-btn {padding: 4px 12px}"]
# It takes the room that is left, and is what the figures inside it measure themselves against.
ROOM = css(
    flex="1 1 0",
    align_self="stretch",
    width="auto",
    height="auto",
    container_type="size",
    overflow="hidden auto",
    scrollbar_gutter="stable",
    **SHRINKING,
)
REST = css(flex="1 1 0", width="auto", height="100%", **SHRINKING)
SPLIT = css(flex="1 1 0", width="100%", height="auto", **SHRINKING)
PAIR = css(flex="none", width="100%", height="auto", **SHRINKING)
WRAPPED = css(flex="none", flex_wrap="wrap", width="100%", height="auto", **SHRINKING)
KEY = css(flex="1 1 0", align_self="center", font_size="12px", margin="2px 10px", **SHRINKING)
NOTE = css(flex="none", color="#a04000", white_space="pre-wrap", overflow_wrap="anywhere", max_height="none")
SMALL = [".bk-btn a {padding: 3px 8px !important}"]
SIDE = css(flex="none", width="clamp(260px, 24%, 420px)", height="100%", **SHRINKING)


def window(*, saved: bool = False) -> list[str]:
    """A notebook's cell has no height of its own to fill."""
    in_cell = "ipykernel" in sys.modules and not saved
    return css(width="100%", height="700px" if in_cell else "100vh", overflow="hidden auto", **SHRINKING)


def page(title: str) -> dict[str, list[str]]:
    """The options of the column that holds one tab's contents. Under many warnings, the window scrolls."""
    sheets = [*ROOM, *css(min_height="440px", scrollbar_gutter="auto")]
    return {"stylesheets": sheets, "css_classes": [f"page-{title.replace(' ', '-')}"]}
