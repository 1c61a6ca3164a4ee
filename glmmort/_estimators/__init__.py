"""Estimators other than plain maximum likelihood, on arrays."""
