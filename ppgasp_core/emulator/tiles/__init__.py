"""Where the emulator's work on tiles is done: on arrays, in memory or in Dask, or from store to store."""
