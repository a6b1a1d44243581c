"""Simulations, real-data studies and benchmarks. Run each as `python -m experiments.NAME`."""
