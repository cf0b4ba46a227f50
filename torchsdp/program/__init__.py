"""A problem as data: cones, a cost, a constraint map and b, and the reductions that clean it."""
