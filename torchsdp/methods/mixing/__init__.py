"""The Mixing method for Max-Cut relaxations, and for programs that fix only a diagonal. `method` describes it."""
