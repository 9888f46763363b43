"""The robust design."""
