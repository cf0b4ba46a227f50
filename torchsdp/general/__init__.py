"""General semidefinite and linear programs."""
