"""From arrays or a python-control model to a bundle, in Python. docs/python.md is the manual."""
