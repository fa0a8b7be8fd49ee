"""Design tables, and finding and reading the simulator's runs."""
