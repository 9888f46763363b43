"""What follows from the parameters of any model."""
