"""The method for a fixed diagonal: a short ascent, then sweeps of the Mixing method on its factor."""
