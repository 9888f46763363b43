"""From the bytes of each format of file to a table of cells."""
