"""Ways of estimating. They see a `Likelihood`, never a model class."""
