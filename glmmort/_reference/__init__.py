"""Reference populations and standard tables, matched with the rows of the data."""
