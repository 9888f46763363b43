"""Survival from live recaptures and dead recoveries."""
