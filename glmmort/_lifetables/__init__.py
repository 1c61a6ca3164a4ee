"""Life tables, and the values of life contingencies on them."""
