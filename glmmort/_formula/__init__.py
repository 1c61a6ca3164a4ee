"""From formulas and columns to terms: everything that knows patsy."""
