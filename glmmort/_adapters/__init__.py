"""Fits as other packages take them. Those packages are imported only when they are asked for."""
