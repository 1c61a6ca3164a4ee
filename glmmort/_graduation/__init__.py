"""Smoothing the rates of small populations, alone or against a reference."""
