"""The tables of the tests of fit."""
