"""Estimates of the failure probability from random samples."""
