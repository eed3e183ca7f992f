"""`learn` and `approximate`: choosing the surrogate and the next points from the runs so far."""
