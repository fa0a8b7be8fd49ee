"""From [hazard] and a model to maps, places and pictures."""
