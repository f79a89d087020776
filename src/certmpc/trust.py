"""The code that decides what is certified: all that a safety reviewer has to read.

It imports nothing else of certmpc, and a test holds it to that. A fault anywhere else can cost a certificate, but
cannot make a false one. Each name stands for a module, or for a package with all that is in it.
"""

TRUSTED = (
    *("arrays", "errors", "files", "limits"),
    "io",  # the file's text, and the numbers in its matrix files
    "algebra",  # the values of its expressions, and their enclosures
    "model",  # the stage form, and the step of the plant
    "reader",  # the meaning of each key
    "observer.design",  # the targets that an observer adds to the cost
    "invariance",  # the tightened limits, the terminal cost and set, and their proof
    "problem",  # joins the last three
    "ctext",  # the digits of each constant in the C
    "checker",  # the gap, the rounding margins and the C itself
)
