"""States of largest entropy with given expectations, and thermal states."""
