"""From files and individual records to a frame of rows."""
