"""Convergence studies: errors of a method at several step sizes, and the order fitted to them."""
