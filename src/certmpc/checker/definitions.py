"""A named value in straight-line C."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Definition:
    name: str
    value: str
    type: str = "float"
    label: str = ""

    @property
    def assignment(self) -> str:
        return f"{self.name} = {self.value};"

    @property
    def declaration(self) -> str:
        return f"const {self.type} {self.assignment}" + (f" /* {self.label} */" if self.label else "")
