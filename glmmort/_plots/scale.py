"""A vertical scale that thin data does not set, and marks for whatever lies beyond it."""

from typing import Any

import numpy as np

from glmmort._plots.canvas import note, wrapped
from glmmort._utils.arrays import Floats, Mask

# Thin values still count if they lie within this share of the others' range.
_SLACK = 0.25
# Where the exposure is not known, rates from this age on are taken to be thin or extrapolated.
_OLDEST = 95
# With this many deaths, a rate's standard error is under a third of it, so it may set the scale.
ENOUGH_DEATHS = 10
# With fewer, a rate is thin if the median exposure is this many times its own, or more.
_THIN_EXPOSURE = 20
# An interval is imprecise if it is this many times as wide as the median one, and would also take
# up more than this part of the scale.
_WIDE_INTERVAL, _PART_OF_SCALE = 4, 0.25
# A logarithmic axis that spans fewer powers of ten than the first also has ticks at 2 and 5. Within
# the second it has evenly spaced ones.
_FEW_DECADES, _ONE_DECADE = 2.5, 1
# The heights, as parts of the panel, of the marks for values off the scale.
_BOTTOM_EDGE, _TOP_EDGE = 0.012, 0.988


def well_exposed(deaths: Any, exposure: Any) -> Mask:
    """False for rates with few deaths and far less exposure than most, as at the oldest ages."""
    deaths, exposure = np.asarray(deaths, dtype=float), np.asarray(exposure, dtype=float)
    usual = np.median(exposure[exposure > 0]) if (exposure > 0).any() else 0
    return (deaths >= ENOUGH_DEATHS) | (exposure >= usual / _THIN_EXPOSURE)


def before_oldest(ages: Any) -> Mask:
    """False at the oldest ages, unless they are most of those drawn."""
    younger = np.asarray(ages) < _OLDEST
    return younger if younger.mean() > 0.5 else np.ones_like(younger)


def precise(values: Floats, lower: Floats, upper: Floats) -> Mask:
    """False where an interval is far wider than most, and wide beside the range of the values.

    A value with no interval is imprecise too, unless most have none.
    """
    widths = upper - lower
    known = np.isfinite(widths) & (widths > 0)
    most_have_none = np.isfinite(widths).sum() < np.isfinite(values).sum() / 2
    if most_have_none or not known.any():
        return np.ones(len(values), dtype=bool)
    narrow = widths <= _WIDE_INTERVAL * np.median(widths[known])
    span = upper[narrow].max() - lower[narrow].min()
    return narrow | (widths <= _PART_OF_SCALE * span)


def limits(values: Floats, firm: Mask) -> tuple[float, float] | None:
    """The range of the ``firm`` values and of any near them, or of all if that costs little."""
    finite = np.isfinite(values)
    if not finite.any():
        return None
    values, firm = values[finite], firm[finite]
    span = np.ptp(values[firm]) if firm.any() else 0
    if span > 0 and np.ptp(values) > (1 + 2 * _SLACK) * span:
        low, high = values[firm].min() - _SLACK * span, values[firm].max() + _SLACK * span
        values = values[(low <= values) & (values <= high)]
    return float(values.min()), float(values.max())


class VerticalScale:
    """Collects what is drawn on a panel, and then sets its limits. Make it before drawing.

    The marks and the note follow any later change of the limits.
    """

    def __init__(self, panel: Any) -> None:
        self._panel, self._before = panel, panel.dataLim.intervaly.copy()
        self._parts: list[Floats] = []
        self._colours: list[Floats] = []

    def add(
        self,
        x: Any,
        y: Any,
        colour: Any,
        firm: Any = True,
        band: tuple[Any, Any] | None = None,
        marked: bool = True,
        banded: bool = True,
    ) -> None:
        """Record values and any intervals. Only the ``firm`` and `precise` ones set the scale.

        A curve that is drawn through many points is not ``marked`` at each of them. Without
        ``banded``, the intervals are not drawn and only tell which values are precise.
        """
        from matplotlib.colors import to_rgba

        lower, upper = band or (y, y)
        given = x, y, lower, upper, firm, marked, banded
        columns = [np.asarray(z, dtype=float) for z in given]
        self._parts.append(np.array(np.broadcast_arrays(*columns)))
        self._colours.append(np.tile(to_rgba(colour), (len(x), 1)))

    def finish(
        self, log: bool = False, include: tuple[float, ...] = (), every: bool = False
    ) -> None:
        """Set the limits, which also hold ``include`` and what the panel showed before.

        With ``every``, they hold all the values, however imprecise.
        """
        panel = self._panel
        self._x, self._y, lower, upper, firm, marked, banded = np.hstack(self._parts)
        self._lower, self._upper = np.where(banded, [lower, upper], np.nan)
        self._marked, self._rgba = marked > 0, np.vstack(self._colours)
        values = np.array([self._y, lower, upper])
        log = log and bool((self._y > 0).any())
        if log:
            panel.set_yscale("log", nonpositive="mask")
            values = np.log(np.where(values > 0, values, np.nan))
        with np.errstate(invalid="ignore"):
            firm = ((firm > 0) & precise(*values)) | every
        values[1:, banded == 0] = np.nan
        found = limits(values.ravel(), np.tile(firm, 3))
        if found is not None:
            ends = np.append(np.exp(found) if log else found, self._before)
            ends = np.append(ends, include)
            ends = ends[np.isfinite(ends)]
            if log:
                ends = ends[ends > 0]
            panel.dataLim.intervaly = ends.min(), ends.max()
        placed = ~np.isnan(self._y)
        panel.update_datalim(np.column_stack([self._x, self._x])[placed], updatey=False)
        style: dict[str, Any] = {"s": 16, "lw": 0, "zorder": 6}
        style |= {"clip_on": False, "in_layout": False}
        style["transform"] = panel.get_xaxis_transform()
        self._marks = [
            panel.scatter([], [], marker="v", gid="below the scale", **style),
            panel.scatter([], [], marker="^", gid="above the scale", **style),
        ]
        self._note = note(panel)
        panel.autoscale_view()
        if log:
            _decimal_ticks(panel)
        self._mark()
        panel.callbacks.connect("ylim_changed", lambda _: self._mark())

    def _mark(self) -> None:
        """Put triangles at the edges for the values off the scale, and explain them in the note."""
        low, high = sorted(self._panel.get_ylim())
        sides = self._y < low, self._y > high
        edges = _BOTTOM_EDGE, _TOP_EDGE
        if self._panel.yaxis_inverted():
            edges = _TOP_EDGE, _BOTTOM_EDGE
        for marks, side, edge in zip(self._marks, sides, edges, strict=True):
            rows = side & self._marked
            marks.set_offsets(np.column_stack([self._x[rows], np.full(rows.sum(), edge)]))
            marks.set_facecolor(self._rgba[rows])
        off = sides[0] | sides[1]
        sentences = []
        triangles = int((off & self._marked).sum())
        if triangles:
            sentences.append(self._about_triangles(triangles))
        endless = int(np.isneginf(self._y).sum())
        if endless:
            sentences.append(f"Minus infinity, for lack of deaths: {endless:,}.")
        if (off & ~self._marked).any():
            sentences.append("A curve runs off the scale.")
        if (~off & ((self._lower < low) | (self._upper > high))).any():
            sentences.append("Some intervals run off the scale.")
        self._note.set_text(wrapped(self._panel, " ".join(sentences)))

    def _about_triangles(self, count: int) -> str:
        noun = "value" if count == 1 else "values"
        start = f"Triangles mark {count:,} {noun} off the scale"
        zeros = int((self._marked & (self._y <= 0)).sum())
        if zeros == 0 or self._panel.get_yscale() != "log":
            return f"{start}."
        verb = "is" if zeros == 1 else "are"
        which = "zero or less" if (self._y < 0).any() else "zero"
        return f"{start}; {zeros:,} {verb} {which}."


def _decimal_ticks(panel: Any) -> None:
    """Such as 0.02 on a logarithmic axis, with more ticks where it spans few powers of ten."""
    from matplotlib import ticker

    decades = np.ptp(np.log10(panel.get_ylim()))
    if decades < _FEW_DECADES:
        locator = (
            ticker.LogLocator(subs=(1, 2, 5)) if decades > _ONE_DECADE else ticker.AutoLocator()
        )
        panel.yaxis.set_major_locator(locator)
    panel.yaxis.set_major_formatter("{x:g}")
    panel.yaxis.set_minor_formatter(ticker.NullFormatter())
