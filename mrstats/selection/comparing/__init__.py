"""How two models are related."""
