"""Tests, criteria and statuses that several kinds of result share."""
