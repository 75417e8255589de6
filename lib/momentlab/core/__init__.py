"""The model and the algebra of moments: what every method is built on."""
