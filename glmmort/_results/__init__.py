"""The results classes and their displays."""
