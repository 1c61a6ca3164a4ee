"""Measures of fit, tests of hypotheses, comparisons of fits, and influence."""
