"""Pieces that several families hold."""
