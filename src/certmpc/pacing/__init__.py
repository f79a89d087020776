"""Choosing how many iterations `NAME_advance` takes, from episodes and from the time that there is.

settings    what params.yaml says of it
costs       the instructions of each choice, and the least that any controller takes
choice      the search
plot        certified steps and loop cost against instructions
"""
