"""Design, sensitivity and calibration around an emulator: arrays in, arrays out."""
