"""The occasions of a study, and the time between them."""
