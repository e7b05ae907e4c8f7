"""The colours of every figure. They stay distinct under the common kinds of colour blindness."""

SERIES = ("#1f66b5", "#e0701b", "#12936f", "#b5509c", "#5fb2e6", "#c9a400", "#8a4b2a", "#5a4fcf")
INK = "#1b2430"
MUTED = "#66717f"
FAINT = "#c5ccd6"
FAILURE = "#c9302c"


def series_colour(index: int) -> str:
    return SERIES[index % len(SERIES)]
