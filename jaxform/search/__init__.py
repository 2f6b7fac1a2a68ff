"""The search for a design point: one loop, and the methods and mappings it runs."""
