"""What the data say about the study itself: records, effort, losses and groups."""
