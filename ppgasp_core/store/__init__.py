"""How results are laid out, checked and committed. Knows no statistics."""
