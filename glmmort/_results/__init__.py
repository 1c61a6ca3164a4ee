"""The results class, with its tests, predictions, summaries and comparisons."""
