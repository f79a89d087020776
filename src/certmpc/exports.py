"""The public names that `import certmpc` does not load, since most commands need none of them and some are slow."""

# The module of each, without the "certmpc." in front.
ON_FIRST_USE = {
    "Check": "api.design",
    "Design": "api.design",
    "Learner": "training.learner",
    "MinMaxLearner": "paper.minmax",
    "Observer": "observer.host",
    "Params": "project",
    "Probe": "controller.probe",
    "Run": "api.simulation",
    "Shares": "data.sampling",
    "Simulation": "api.simulation",
    "Structure": "policy.structure",
    "Target": "ecu.toolchain",
    "UnboundedError": "ecu.bound.operations",
    "build_draft": "draft",
    "build_image": "ecu.image",
    "choose_accuracy": "advice.choice",
    "export_fmu": "export.fmu",
    "find_toolchain": "ecu.toolchain",
    "measure": "observer.sensors",
    "profile": "ecu.profiler",
    "run_stage": "stages",
    "static_bound": "ecu.bound.search",
}


def home_of(name: str) -> str:
    """`certmpc.Learner` as `certmpc.training.learner.Learner`. Any other dotted name is returned as it is."""
    package, _, rest = name.partition(".")
    module = ON_FIRST_USE.get(rest.partition(".")[0]) if package == "certmpc" else None
    return f"certmpc.{module}.{rest}" if module else name
