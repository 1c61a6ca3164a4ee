"""The colours of groups, and the legend or colour bar that names them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmort._plots.canvas import is_numeric, literal
from glmmort._utils.messages import show

# More numbers than this are easier to read from a colour bar than from a legend.
MOST_IN_LEGEND = 12
# More numbers than this take ordered shades, which show their order as separate colours cannot.
MOST_UNORDERED = 4
# The numbers of colours in matplotlib's usual cycle, and in its longest palette for names.
_USUAL_COLOURS = 10
_MOST_NAMES = 20
# A longer legend would hide the curves, so it stands beside its panel.
_MOST_INSIDE = 4
# The entries that fit one column of a legend, inside a panel and beside it.
_ROWS_INSIDE, _ROWS_BESIDE = 6, 15
# The inches that an entry takes for its line and margins, and for each character of its label.
_ENTRY_INCHES, _CHARACTER_INCHES = 0.45, 0.055


class ColourKey:
    """A colour for each label. Numbers run through a colour map, and many get a colour bar."""

    def __init__(self, labels: Sequence[Any] | pd.Index, name: Any = "") -> None:
        from matplotlib import colormaps, colors

        self.labels, self._name = pd.Index(list(labels), tupleize_cols=False), name
        count, self._numeric = len(self.labels), is_numeric(self.labels)
        self._has_bar = count > (MOST_IN_LEGEND if self._numeric else _MOST_NAMES)
        self._map = colors.ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256)))
        places = self.labels.to_numpy(float).tolist() if self._numeric else list(range(count))
        self._norm = colors.Normalize(min(places, default=0), max(places, default=1))
        self.colours: list[Any]
        if self._has_bar or (self._numeric and count > MOST_UNORDERED):
            self.colours = list(self._map(self._norm(places)))
        elif count <= _USUAL_COLOURS:
            self.colours = [f"C{i}" for i in range(count)]
        else:
            self.colours = list(colormaps["tab20"](np.arange(count)))

    def __getitem__(self, label: Any) -> Any:
        return self.colours[self.labels.tolist().index(label)]

    def explain(
        self,
        panel: Any,
        others: Sequence[Any] = (),
        titled: bool = True,
        styles: Mapping[Any, Any] | None = None,
    ) -> None:
        """Name the colours beside a panel, with ``others`` as further entries of the legend.

        Without ``titled``, each label has the name before it, as in "age 65". ``styles`` has the
        markers of any labels that are not plain lines.
        """
        from matplotlib.cm import ScalarMappable

        if not self._has_bar:
            prefix = "" if titled else f"{self._name} "
            styles = styles or {}
            own = [
                entry(literal(prefix + show(label)), color=colour, **styles.get(label, {}))
                for label, colour in zip(self.labels, self.colours, strict=True)
                if label is not None
            ]
            legend(panel, [*own, *others], self._name if own and titled else "")
            return
        shades = ScalarMappable(self._norm, self._map)
        bar = panel.figure.colorbar(shades, ax=panel, label=literal(self._name))
        if not self._numeric:
            ticks = np.linspace(0, len(self.labels) - 1, MOST_IN_LEGEND).round().astype(int)
            bar.set_ticks(ticks, labels=[literal(self.labels[at]) for at in ticks])
        is_only_panel = len(panel.figure.axes) == 2  # The colour bar is the other.
        if is_only_panel and _has_layout(panel):
            _legend_above(panel.figure, others)
        else:
            legend(panel, others, beside=False)


def entry(label: str, **style: Any) -> Any:
    """A line or a marker for a legend, grey unless it has a colour."""
    from matplotlib.lines import Line2D

    usual: dict[str, Any] = {"color": "0.3", "ms": 4}
    return Line2D([], [], label=label, **(usual | style))


def band_entry(label: str, opacity: float, colour: Any = "0.3") -> Any:
    from matplotlib.patches import Patch

    return Patch(label=label, color=colour, alpha=opacity, lw=0)


def legend(panel: Any, entries: Sequence[Any], name: Any = "", beside: bool = True) -> None:
    """A long legend stands beside its panel, if the figure's layout will make room for it."""
    if not entries:
        return
    style: dict[str, Any] = {"ncols": math.ceil(len(entries) / _ROWS_INSIDE), "framealpha": 0.7}
    if beside and len(entries) > _MOST_INSIDE and _has_layout(panel):
        style = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        style["ncols"] = math.ceil(len(entries) / _ROWS_BESIDE)
    panel.legend(handles=list(entries), title=literal(name), fontsize="small", **style)


def shared_legend(axes: Sequence[Any], entries: Sequence[Any], is_ours: bool) -> None:
    """One legend for several panels: above them, or in the first if the figure is the user's."""
    if is_ours and len(axes) > 1:
        _legend_above(axes[0].figure, entries)
    else:
        legend(axes[0], entries)


def _legend_above(figure: Any, entries: Sequence[Any]) -> None:
    if entries:
        longest = max(len(x.get_label()) for x in entries)
        inches = figure.bbox.width / figure.dpi
        fitting = int(inches / (_ENTRY_INCHES + _CHARACTER_INCHES * longest))
        style = {"ncols": max(fitting, 1), "frameon": False, "fontsize": "small"}
        figure.legend(handles=list(entries), loc="outside upper center", columnspacing=1, **style)


def _has_layout(panel: Any) -> bool:
    return bool(panel.figure.get_constrained_layout())
