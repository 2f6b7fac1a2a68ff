"""Sweeps: chunks, devices, workers and checkpoints."""
