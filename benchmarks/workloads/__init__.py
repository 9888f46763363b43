"""Ten jobs with the size and shape of long-term studies."""
