"""The JSON Schema of the problem file, for editors. It knows keys and shapes; the loader knows the rest."""

from importlib.resources import files


def schema_text() -> str:
    return files("certmpc.api").joinpath("problem.schema.json").read_text("utf-8")
