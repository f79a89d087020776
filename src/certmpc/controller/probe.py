class Probe:
    """The same C without its networks, so that training can judge any weights with no compiler in the loop.

    It is not thread-safe.
    """

    def __init__(self, generator: Generator, structure: Structure) -> None:
        self.problem = problem = generator.problem
        self.n_features, self.networks = structure.n_features(problem), structure.networks(problem)
        sources = generator.sources(structure, knobs=("probe_refinements", "probe_tightening"))
        sources[f"{problem.name}_internal.h"] += "extern int probe_refinements;\nextern float probe_tightening;\n"
        sources["host-probe.c"] = render("probe.c", problem.name, n_features=self.n_features, networks=self.networks)
        self.library = _load(sources)

    def features(self, points: Array) -> Array:
        """(N, n_features); NaN where the unconstrained plan is feasible, so that no network is asked."""
        zeros = {role: np.zeros((len(points), size)) for role, size in self.networks.items()}
        return self._run(points, zeros, 0, 1.0)[1]

    def __call__(self, points: Array, outputs: Mapping[str, Array], refinements: int, tightening: float) -> Steps:
        return self._run(points, outputs, refinements, tightening)[0]

    def _run(
        self, points: Array, outputs: Mapping[str, Array], refinements: int, tightening: float
    ) -> tuple[Steps, Array]:
        ctypes.c_int.in_dll(self.library, "probe_refinements").value = refinements
        ctypes.c_float.in_dll(self.library, "probe_tightening").value = tightening
        features = np.full((len(points), self.n_features), np.nan, dtype=np.float32)
        shapes = {role: (len(points), self.networks.get(role, 0)) for role in ("primal", "dual")}
        answers = [
            np.ascontiguousarray(outputs.get(role, ()), dtype=np.float32).reshape(shape)
            for role, shape in shapes.items()
        ]
        return _run(self.problem, self.library.certmpc_probe, points, features, *answers), features


