"""A second opinion on a controller's answers, which starts again from the problem file.

It follows the manual's text, and shares only `io` with the code that makes a controller. So a fault on the way
from the file to the C is not repeated here. It is slow, and it expects a file that certmpc has accepted.
"""
