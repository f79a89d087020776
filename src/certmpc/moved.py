"""The modules and classes of earlier releases that have another name now. Programs and `conf/` may use the old one."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

# Without the "certmpc." in front.
MOVED = {
    "api.commands": "dvc_adapter.repro",
    "checker.frama_c": "proof.frama_c",
    "checker.proof": "proof.harness",
    "checker.referee": "guarantee.referee",
    "codegen.render": "ctext.render",
    "codegen.statements": "ctext.statements",
    "codegen.syntax": "ctext.syntax",
    "codegen.tiles": "ctext.tiles",
    "data.audit": "exact.audit",
    "data.exact": "exact",
    "data.exact.native": "exact.native",
    "data.exact.program": "exact.program",
    "data.solver": "exact.solver",
    "guarantee.apriori": "paper.guarantee",
    "guarantee.reach": "advice.reach",
    "guarantee.remedies": "advice.remedies",
    "guarantee.survey": "advice.survey",
    "policy.condensing": "solvers.condensing",
    "policy.impulses": "solvers.impulses",
    "policy.interior.form": "solvers.interior.form",
    "policy.interior.riccati": "solvers.interior.riccati",
    "policy.interior.sides": "solvers.interior.sides",
    "policy.limits": "solvers.aims",
    "policy.plain": "policy.paper",
    "policy.radial": "paper.radial",
    "problem.affine": "algebra.affine",
    "problem.coefficients": "algebra.coefficients",
    "problem.constraints": "reader.constraints",
    "problem.convexity": "model.convexity",
    "problem.cost": "reader.cost",
    "problem.discrete": "model.discrete",
    "problem.discrete.approximation": "model.discrete.approximation",
    "problem.discrete.chebyshev": "model.discrete.chebyshev",
    "problem.discrete.generator": "model.discrete.generator",
    "problem.discrete.numeric": "model.discrete.numeric",
    "problem.discrete.region": "model.discrete.region",
    "problem.discrete.series": "model.discrete.series",
    "problem.discrete.stiffness": "model.discrete.stiffness",
    "problem.discrete.tustin": "model.discrete.tustin",
    "problem.discrete.zoh": "model.discrete.zoh",
    "problem.document": "io.document",
    "problem.dynamics": "reader.dynamics",
    "problem.enclosure": "algebra.enclosure",
    "problem.expression": "algebra.expression",
    "problem.grid": "reader.grid",
    "problem.header": "io.header",
    "problem.interpolation": "algebra.interpolation",
    "problem.limits": "limits",
    "problem.load": "problem",
    "problem.lowering": "reader.lowering",
    "problem.matlab": "io.matlab",
    "problem.matrices": "reader.matrices",
    "problem.memory": "model.memory",
    "problem.model": "model.problem",
    "problem.numerals": "io.numerals",
    "problem.observer": "observer.design",
    "problem.observer.design": "observer.design.numbers",
    "problem.observer.kalman": "observer.design.kalman",
    "problem.observer.section": "observer.design.section",
    "problem.observer.steady": "observer.design.steady",
    "problem.observer.tabulation": "observer.design.tabulation",
    "problem.observer.targets": "observer.design.targets",
    "problem.observer.visibility": "observer.design.visibility",
    "problem.offset": "advice.offset",
    "problem.outward": "algebra.outward",
    "problem.qp": "model.qp",
    "problem.riccati": "model.riccati",
    "problem.rollout": "model.rollout",
    "problem.scenarios": "data.scenarios",
    "problem.scope": "reader.scope",
    "problem.signals": "reader.signals",
    "problem.soundness": "reader.soundness",
    "problem.stage": "model.stage",
    "problem.table": "io.table",
    "problem.tables": "reader.tables",
    "problem.text": "io.text",
    "release.budgets": "budgets",
    "sweep.apriori": "paper.assessor",
    "sweep.assessment": "assessment.assessor",
    "sweep.blame": "assessment.blame",
    "sweep.trial": "assessment.trial",
    "training.convex": "paper.convex",
    "training.kinks": "paper.kinks",
    "training.minmax": "paper.minmax",
    "training.worst_case": "paper.worst_case",
    "upgrade.documents": "dvc_adapter.documents",
}

# By a module's present name, each old name in it with the new one. That has dots if it is in another module.
RENAMED = {
    "api.keys": {
        "Budgets": "BudgetKeys",
        "Constraint": "reader.keys.ConstraintKeys",
        "Cost": "reader.keys.CostKeys",
        "Distribution": "DistributionKeys",
        "Dynamics": "reader.keys.DynamicsKeys",
        "Episodes": "EpisodeKeys",
        "Input": "reader.keys.InputKeys",
        "Matrix": "reader.shapes.Matrix",
        "Measurement": "reader.keys.MeasurementKeys",
        "Observer": "reader.keys.ObserverKeys",
        "Pair": "reader.shapes.Limits",
        "Samples": "SampleKeys",
        "Scenario": "data.scenario_keys.ScenarioKeys",
        "Signal": "reader.keys.SignalKeys",
        "Soft": "reader.keys.SoftKeys",
        "State": "reader.keys.StateKeys",
        "Table": "reader.keys.TableKeys",
        "TruePlant": "data.scenario_keys.TruePlantKeys",
        "Unknown": "reader.keys.UnknownKeys",
        "Value": "reader.shapes.Value",
        "Workers": "WorkerKeys",
    },
    "api.plant": {"Plant": "LinearPlant"},
    "assessment.trial": {"Demands": "SweepDemands"},
    "backup.auto.comparison": {"Simulation": "ComparedRollout"},
    "backup.lqr": {"Axis": "GridAxis"},
    "codegen.straight_line": {"Block": "StraightLine"},
    "data.scenarios": {"Plant": "TruePlant", "value_of": "data.time_signals.value_of"},
    "ecu.bound.limits": {"Limit": "LoopLimit"},
    "ecu.bound.routine": {"Block": "BasicBlock", "Program": "MachineCode"},
    "ecu.bound.variables": {"Variable": "StackVariable"},
    "ecu.image": {"Region": "MemoryRegion"},
    "exact.native": {"Method": "SolverMethod", "Status": "SolverStatus"},
    "exact.program": {"Program": "StageProgram", "Row": "SparseRow"},
    "export.description": {"Model": "FmuModel"},
    "export.variables": {"Variable": "FmuVariable"},
    "observer.sources": {"Sums": "observer.view.ObserverSums"},
    "paper.guarantee": {"Design": "AprioriDesign"},
    "paper.minmax": {"Fit": "MinMaxFit", "Program": "MinMaxProgram"},
    "policy.cost": {"Estimate": "PolicyCost"},
    "policy.interior.view": {
        "Body": "solvers.interior.view.Body",
        "InteriorView": "solvers.interior.view.InteriorView",
        "first_z": "solvers.interior.view.first_z",
        "iteration_size": "solvers.interior.view.iteration_size",
        "side_counts": "solvers.interior.view.side_counts",
        "stage_body": "solvers.interior.view.stage_body",
    },
    "policy.paper": {"Plain": "Paper"},
    "release.measurement": {"Measurement": "EcuMeasurement"},
    "simulation.loop": {"Trace": "LoopTrace"},
    "solvers.impulses": {"Entry": "HessianEntry"},
    "solvers.interior.form": {"Row": "StageRow"},
    "solvers.interior.riccati": {"Passes": "RiccatiPasses"},
    "tracking.store": {"Store": "MlflowStore"},
}


def present_name(name: str) -> str:
    """Of a module, or of something in one."""
    parts = name.split(".")
    for count in range(len(parts), 1, -1):
        if parts[0] == "certmpc" and (new := MOVED.get(".".join(parts[1:count]))):
            return ".".join(["certmpc", new, *parts[count:]])
    return name


class _OldNames:
    """A finder and a loader for Python's `import`. An old name gives the very module that the new one does."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        own = name.removeprefix("certmpc.") if name.startswith("certmpc.") else None
        if own in MOVED:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        spec = PathFinder.find_spec(name, path) if own in RENAMED else None
        if spec is None or not isinstance(spec.loader, SourceFileLoader):
            return None
        spec.loader = _WithOldClasses(name, spec.loader.path)
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(present_name(module.__name__))


class _WithOldClasses(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _add_old_classes(module)


def _add_old_classes(module: ModuleType) -> None:
    """Python asks a module's `__getattr__` only for a name that it does not have."""
    renamed = RENAMED[module.__name__.removeprefix("certmpc.")]

    def by_old_name(old: str) -> object:
        if old not in renamed:
            raise AttributeError(f"module '{module.__name__}' has no attribute '{old}'")
        home, _, name = renamed[old].rpartition(".")
        return getattr(import_module(f"certmpc.{home}") if home else module, name)

    vars(module)["__getattr__"] = by_old_name


def answer_to_old_names() -> None:
    for name in RENAMED:
        if loaded := sys.modules.get(f"certmpc.{name}"):
            _add_old_classes(loaded)
    sys.meta_path.insert(0, _OldNames())
