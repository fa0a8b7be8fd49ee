"""The results that pass between the layers, and that the JSON files hold."""
