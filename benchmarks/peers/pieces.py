"""Cutting written-out C into short functions, since GCC's time grows much faster than a function's length."""

import re

_PIECE = 5_000  # characters, or some 500 instructions, to which the call adds about 3
_FUNCTION = re.compile(r"(?ms)^void (\w+)\(([^)]*)\) \{\n(.*?)^\}\n")
# At the top of a function's body: an assignment to one entry, or the guard of one pivot.
_STATEMENT = r"   (?:work->)?\w+\[\d+\] /?=[^\n]*;\n|   if \(work->D\[\d+\][^\n]*\n(?:[^\n]*\n){5}"
_RUN = re.compile(rf"(?m)^(?:{_STATEMENT})+")


def in_pieces(text: str) -> str:
    """QOCOGEN's C with the same statements in the same order."""

    def cut(function: re.Match[str]) -> str:
        name, parameters, body = function.groups()
        arguments, pieces = ", ".join(re.findall(r"(\w+)(?:,|$)", parameters)), []

        def calls(run: re.Match[str]) -> str:
            if len(run[0]) <= _PIECE:
                return run[0]
            first = len(pieces)
            pieces.append("")
            for statement in re.findall(_STATEMENT, run[0]):
                if len(pieces[-1]) > _PIECE:
                    pieces.append("")
                pieces[-1] += statement
            return "".join(f"   {name}_{i}({arguments});\n" for i in range(first, len(pieces)))

        body = _RUN.sub(calls, body)
        heads = (f"static __attribute__((noinline)) void {name}_{i}({parameters})" for i in range(len(pieces)))
        definitions = "".join(f"{head} {{\n{piece}}}\n" for head, piece in zip(heads, pieces, strict=True))
        return f"{definitions}void {name}({parameters}) {{\n{body}}}\n"

    return _FUNCTION.sub(cut, text)
