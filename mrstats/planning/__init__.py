"""Planning a study before there are any data."""
