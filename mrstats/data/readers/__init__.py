"""From files and tables to the records of a container."""
