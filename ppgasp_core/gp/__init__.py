"""The emulator's algebra: arrays in, arrays out. GB is Gu and Berger (2016)."""
