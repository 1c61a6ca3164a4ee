"""The uncertainty of the parameters, by the bootstrap."""
