"""The Jolly-Seber models, which describe first captures too."""
