"""The model classes: each joins designs to a kernel."""
