"""The splitting method on a batch of problems that share their cones and their sparsity, and its derivative.

The steps are those of `iteration`, with a leading axis for the items. Set-up is in torch too, so nothing leaves the
device. Each item has its own penalties, acceleration and test, so that one cannot hold back or spoil another.
"""
