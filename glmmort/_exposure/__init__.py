"""From individual records to deaths and exposure by cell."""
