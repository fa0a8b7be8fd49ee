"""From input distributions to exceedance probabilities: arrays in, arrays out."""
