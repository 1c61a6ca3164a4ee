"""Life tables, and the values of life contingencies on them."""

from glmmort._tables.groups import plot_rate_ratios, plot_survival, premium_table
from glmmort._tables.life import LifeTable
from glmmort._tables.sample import LifeTableSample
from glmmort._tables.select import SelectTable

__all__ = [
    "LifeTable",
    "LifeTableSample",
    "SelectTable",
    "plot_rate_ratios",
    "plot_survival",
    "premium_table",
]
