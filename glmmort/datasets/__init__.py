"""Data to try the models on: two real tables and a simulated insured portfolio."""

from glmmort.datasets._bundled import load_denmark, load_lung_cancer
from glmmort.datasets._portfolio import portfolio_parameters, simulate_portfolio

__all__ = ["load_denmark", "load_lung_cancer", "portfolio_parameters", "simulate_portfolio"]
