"""Problem files, tables, the command line and plots."""
