"""Speed and sharpness, measured side by side. Run ``python -m benchmarks [NAME ...]``."""
