"""Problems min c·x with b − A x in a product of cones, as modelling tools give them, and their way to `solve`."""
