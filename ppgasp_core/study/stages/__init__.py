"""A module for each stage. `ingredients` is all that its result depends on; `build` writes a draft."""
