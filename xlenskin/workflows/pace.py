"""How far along a fit is, from the stages that it reports."""

from ..core.progress import Bar

# What runs after each report, and the share of a typical fit's time that has passed by then.
STAGES = {
    "search": ("fitting the lens", 0.1),
    "1": ("fitting the source", 0.15),
    "2": ("fitting the lens and the disc", 0.2),
    "4": ("refining the mesh", 0.22),
    "5": ("fitting the departures", 0.25),
    "together": ("fitting all together", 0.5),
    "peak": ("finding the peak", 0.55),
    "errors": ("finding the errors", 0.7),
}
STRIDE = 0.2  # of what is left, for a stage that comes again: the number of rounds is not known beforehand


def advance(bar: Bar, report: str) -> None:
    stage, share = STAGES.get(report.partition(":")[0], (report, 0.0))
    done = bar.mark.share
    again = stage == bar.mark.stage
    bar.reach(max(share, done + again * STRIDE * (1 - done)), stage)
