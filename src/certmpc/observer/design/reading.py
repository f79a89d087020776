"""The `observer` section, added to a problem that has been read."""

from dataclasses import replace

from certmpc.model.problem import Problem
from certmpc.observer.design.confidence import with_confidence
from certmpc.observer.design.section import ObserverReader
from certmpc.observer.design.steady import Written
from certmpc.observer.design.targets import Targets
from certmpc.reader.file import FileReader, Reading
from certmpc.reader.soundness import check_defined


def observed(reader: FileReader, reading: Reading) -> Problem:
    """With its observer, the targets that unknown disturbances call for, and the limits that its confidence does."""
    problem = reading.problem
    entry = reader.top["observer"]
    outputs = reader.outputs()
    section = ObserverReader(entry, reader.scope, problem, outputs)
    reader.scheduling.refuse_step_index(section.forms, section.fields["measurements"])
    design = section.design(reading.next_states)
    if design.unknown and section.offset_free:
        targets = [member.members().get("target") for member in reader.sections["inputs"].values()]
        written = Written(
            outputs={name: form in section.forms for name, form in outputs.items()},
            targets=[target is not None and not target.is_empty for target in targets]
            + [False] * len(problem.variables),
            by_lqr=reader.cost.by_lqr,
        )
        problem = Targets(problem, written).applied(reading.lowering, entry)
        check_defined(problem.coefficients, problem.all_scheduling, entry)
    if stated := section.fields.get("confidence"):
        design = replace(design, confidence=reader.scope.positive(stated))
        problem = with_confidence(problem, design.model, design.confidence, stated)
    return replace(problem, observer=design)
