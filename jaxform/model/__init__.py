"""Everything that yields G(u): problems, dependence, systems and black boxes."""
