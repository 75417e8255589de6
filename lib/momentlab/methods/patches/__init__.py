"""The patch model of Ayati and Neuhauser (2001): births that migrate, and disturbances that empty a patch.

Read `embedding` for the paper's approximation. `patch_model` has the public class, which hands each question to one
of the other modules. `births` has the checked birth rate, `means` the mean field and the exact mean, and `thinning` the
simulation.
"""
