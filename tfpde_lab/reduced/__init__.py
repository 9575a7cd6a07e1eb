"""POD/DEIM reduced models: training, error bounds and storage."""
