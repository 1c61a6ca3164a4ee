"""Parametric laws of mortality: given, fitted, and followed through time."""
