"""The Python interface: it takes users' arrays and arguments, and computes nothing itself."""
