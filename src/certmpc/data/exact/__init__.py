"""The exact solver: two methods on one Riccati recursion, in C for the host. Start reading at solve.c."""
