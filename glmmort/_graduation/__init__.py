"""Smoothing the rates of small populations, alone or against a reference."""

from glmmort._graduation.graduate import graduate
from glmmort._graduation.ratios import plot_mortality_ratio, smr
from glmmort._graduation.table import graduated_life_table

__all__ = ["graduate", "graduated_life_table", "plot_mortality_ratio", "smr"]
