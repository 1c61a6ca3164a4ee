"""From a user's frame to checked columns, age groups and the rows of a model."""
