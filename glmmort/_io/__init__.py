"""Reading files of deaths and exposures."""
