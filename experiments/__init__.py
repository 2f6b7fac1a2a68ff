"""One script for each study or benchmark: `python -m experiments.NAME`."""
