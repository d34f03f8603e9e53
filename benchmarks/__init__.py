"""Measurements of speed, memory and correctness. Run each as `python -m benchmarks.NAME`."""
