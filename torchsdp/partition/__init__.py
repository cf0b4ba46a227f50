"""Max-k-Cut and minimum bisection: a bound from the relaxation, and a partition from its vectors."""
