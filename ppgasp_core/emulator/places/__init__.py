"""Sites, regions and exposed places: the cells that they cover."""
