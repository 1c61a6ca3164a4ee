"""From a user's rows to checked cells."""
