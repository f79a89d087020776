"""A bundle in the forms that other tools take: an FMU, and a CMake library."""
