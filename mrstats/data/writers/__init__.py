"""From containers to files that read back as they were."""
