"""The Python interface: emulators of arrays, and the analyses on them."""
