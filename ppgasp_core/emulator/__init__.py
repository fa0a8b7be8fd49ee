"""The one implementation of fit, predict, validate, hazard and the analyses, and its public face."""
