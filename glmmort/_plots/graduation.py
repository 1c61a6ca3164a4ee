"""The ratio of observed to expected deaths, by age."""

from typing import Any

import numpy as np
import pandas as pd

from glmmort._plots.canvas import across, literal, note, panels, title
from glmmort._plots.scale import VerticalScale

# Where fewer deaths are expected, a single one gives a ratio that must not set the scale.
_LEAST_EXPECTED = 1


def mortality_ratios(
    overall: pd.DataFrame, ages: pd.DataFrame, titled: bool, label: str, ax: Any
) -> Any:
    """A panel for each row of ``overall``, with the rows of ``ages`` whose ``panel`` it is."""
    figure, all_axes = panels(len(overall), ax)
    firm = ages[ages.expected >= min(_LEAST_EXPECTED, ages.expected.median())]
    heights = np.array([1, firm.smr.max(), firm.upper.median(), overall.smr.max()])
    top = 1.15 * heights[np.isfinite(heights)].max()
    for panel, axes in enumerate(all_axes):
        own, total = ages[ages.panel == panel], overall.iloc[panel]
        scale = VerticalScale(axes)
        axes.axhline(1, color="0.6", lw=0.8)
        axes.vlines(own.age, own.lower, own.upper, color="C0", alpha=0.35, lw=1.2)
        x = across(axes, pd.Index(own.age))
        axes.plot(x, own.smr, "o", color="C0", ms=3)
        scale.add(x, own.smr, "C0", band=(own.lower, own.upper))
        text = f"SMR {total.smr:.2f}, h\N{SUPERSCRIPT TWO} {total.h2:.3f}"
        axes.axhline(total.smr, color="C1", label=text)
        axes.set(xlabel=literal(label), ylabel="Observed / expected deaths", ylim=(0, top))
        lacking = int(own.smr.isna().sum())
        if lacking:
            note(axes, f"Points with no expected deaths have no ratio: {lacking:,}.")
        scale.finish()
        axes.legend(loc="upper right")
        if titled:
            title(axes, overall.index[panel])
    return figure
