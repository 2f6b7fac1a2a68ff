"""What is computed from a problem: FORM, and everything that builds on it."""
