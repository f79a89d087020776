"""Small random problem files. Each is tame in the variables n_*, but stated in other units and about other origins."""

import numpy as np
import yaml

FEATURES = (
    *("units", "origin", "semidefinite", "dense", "lqr", "missing", "scheduling", "preview", "rest", "t_rel"),
    *("tolerance", "input_limits", "rate_limits", "state_limits", "uneven", "penalty", "linear", "target", "weights"),
    *("control_horizon", "blocks", "delay", "tables", "functions", "feedthrough", "grid", "zoh", "tustin"),
)
# These are added to a drawn file, from seeds of their own.
KEYS = ("steps", "k", "matrix", "norm", "linear_terminal", "from", "sampling", "falling", "fraction", "transfer")
KEYS += ("variables", "shared", "wraps")
KEYS_ALONE, KEYS_TOGETHER = 100, 200  # the first seeds
_NEED_SCHEDULING = {"scheduling", "preview", "weights", "tables", "functions", "grid", "from"}
_OLD_FACTORS = ["q", "1 / q", "sin(q)", "exp(-q)", "sqrt(q)", "abs(q - 1)", "cos(p * q)", "q**1.5", "(1 - p)"]
_NEW_FACTORS = ["atan(q)", "tanh(q - p)", "log(1 + q)", "min(q, 1.2)", "max(p, 0.4)"]


def features_of(seed):
    """The first seeds have one feature each, and the later ones any number."""
    if seed < len(FEATURES):
        return {FEATURES[seed]}
    if KEYS_ALONE <= seed < KEYS_ALONE + len(KEYS):
        key = KEYS[seed - KEYS_ALONE]
        return {key, *{"falling": ("tables", "grid"), "from": ("scheduling",), "fraction": ("zoh",)}.get(key, ())}
    random = np.random.default_rng([seed, 0])
    chance = random.uniform(0.15, 0.55)
    features = {feature for feature in FEATURES if random.random() < chance}
    return features | {key for key in KEYS if seed >= KEYS_TOGETHER and random.random() < 0.5}


def write_random_problem(folder, seed, features, long=False):
    path = folder / f"random{seed}.yaml"
    path.write_text(yaml.safe_dump(_Draw(seed, features, long).document(), sort_keys=False), encoding="utf-8")
    return path


class _Draw:
    def __init__(self, seed, features, long):
        self.random, self.has = np.random.default_rng([seed, 1]), features.__contains__
        self.horizon = int(self.random.integers(3, 7))
        self.states = [f"x{i}" for i in range(self.random.integers(2, 4))]
        self.inputs = [f"u{i}" for i in range(self.random.integers(1, 3))]
        self.horizon += 36 // len(self.inputs) * long
        names = [*self.states, *self.inputs, "w", "y0", "y1", "y2"]
        self.unit = {name: 10.0 ** self.pick(range(-5, 6)) if self.has("units") else 1.0 for name in names}
        far = [name for name in names if self.has("origin") and self.maybe(0.7) and name not in ("y1", "y2")]
        self.origin = {n: self.unit[n] * self.pick([-40, 293.15, 1000.3]) if n in far else 0.0 for n in names}
        self.cost_unit = 10.0 ** self.pick(range(-4, 5)) if self.has("units") else 1.0
        self.scheduled = bool(features & _NEED_SCHEDULING)
        self.factors = ["gain(q)"] * 3 * self.has("tables") + _NEW_FACTORS * self.has("functions")
        self.factors += _OLD_FACTORS * (self.has("scheduling") or self.has("preview"))
        explicit = ["discrete", "euler"] if self.has("rest") else ["discrete", "euler", "rk4"]
        self.methods = [method for method in ("zoh", "tustin") if self.has(method)] or explicit

    def maybe(self, chance=0.5):
        return bool(self.random.random() < chance)

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def number(self, low, high):
        return round(float(self.random.uniform(low, high)), 3)

    def stated(self, name, value, change=False):
        """A tame value, or an expression for one, in the variable's own units."""
        unit, origin = self.unit[name], 0.0 if change else self.origin[name]
        if isinstance(value, str):
            return value if (unit, origin) == (1, 0) else f"{origin} + {unit} * ({value})"
        return None if value is None else origin + unit * value

    def ends(self, name, pair, change=False):
        return [self.stated(name, end, change) for end in pair]

    def signal(self, name, size):
        return {"range": self.ends(name, [-size, size]), "preview": self.maybe()}

    def combination(self, names, size=1.0, scheduled=True):
        def factor():
            return f" * {self.pick(self.factors)}" if scheduled and self.factors and self.maybe(0.3) else ""

        terms = (f"{size * self.pick([-1, 1]) * self.number(0.2, 1):.3f} * n_{name}{factor()}" for name in names)
        return " + ".join(terms)

    def bounds(self, size, varying=False):
        low, high = -size * self.number(0.6, 1), size * self.number(0.6, 1)
        if varying:
            forms = [[f"{low} + n_w", f"{high} + n_w"], [low, f"{high} + n_w"], [f"{low} - n_w", f"{high} + 2 * n_w"]]
            forms += [[0, f"{high} * p"], [f"{low} * p", f"{high} * p"], ["-p", "p"]] * self.scheduled
            low, high = self.pick([*forms, [f"{low} + 0.1 * q * n_w" if self.scheduled else low, "n_w"]])
        elif self.maybe(0.3):
            low = -high
        return self.pick([[low, None], [None, high], [low, high]]) if self.has("missing") else [low, high]

    def firmness(self, unit=1.0):
        linear, quadratic = self.number(0.2, 5) * self.cost_unit / unit, self.number(1, 50) * self.cost_unit / unit**2
        if self.has("penalty") and self.maybe(0.8):
            return {"soft": {"linear": linear} | ({"quadratic": quadratic} if self.maybe() else {})}
        if self.has("tolerance") and self.maybe(0.8):
            return {"tolerance": unit * self.pick([1e-5, 1e-3, 0.05])}
        return {"soft": quadratic} if self.maybe(0.4) else {}

    def state(self, name):
        fields = {"range": self.ends(name, [-1, 1])}
        if name == "x1" or self.maybe(0.3):
            fields["bounds"] = self.ends(name, self.bounds(1.3, self.has("state_limits")))
            fields |= self.firmness(self.unit[name])
        return fields

    def input(self, name):
        fields, first = {"range": self.ends(name, [-0.4, 0.4])}, name == "u0"
        if not self.has("missing") or self.maybe():
            varying = self.has("input_limits") and (first or self.maybe())
            fields["bounds"] = self.ends(name, self.bounds(1, varying))
        if self.has("rate_limits") and first:
            fields["rate"] = self.ends(name, self.bounds(0.5, varying=True), change=True)
        elif self.has("uneven"):
            fields["rate"] = self.ends(name, self.pick([[0, 0.4], [-0.3, 0], [-0.2, 0.5], [None, 0.3]]), change=True)
        elif self.maybe():
            fields["rate"] = self.stated(name, self.number(0.2, 0.8), change=True)
        if self.has("target"):
            fields["target"] = self.stated(name, self.combination(["w", "ref"]))
        elif self.origin[name]:
            fields["target"] = self.origin[name]
        if self.has("delay") and (first or self.maybe()):
            fields["delay"] = self.pick([1, 2, 3])
        return fields

    def weight(self, names, semidefinite=False):
        units = np.array([self.unit[name] for name in names])
        diagonal = [self.number(0.2, 3) * self.cost_unit / unit**2 for unit in units.tolist()]
        if self.has("weights") and self.maybe(0.7):
            return [f"{x} * {self.pick(['q', '(2.5 - q)', 'p' if semidefinite else '(1 + p)'])}" for x in diagonal]
        if self.has("dense") or (semidefinite and self.maybe()):
            root = self.random.uniform(-1, 1, (1, len(names)))
            tame = root.T @ root + (0 if semidefinite else 0.1) * np.eye(len(names))
            return (self.cost_unit * tame / np.outer(units, units)).tolist()
        return [0.0 if semidefinite and i == len(names) - 1 else x for i, x in enumerate(diagonal)]

    def equations(self):
        method, equations = self.pick(self.methods), {}
        for name in self.states:
            names = [*self.states, *self.inputs, "w"]
            tame = self.combination(names, scheduled=method not in ("zoh", "tustin")) + f" + {self.number(0, 0.1)}"
            if name == "x0" and self.has("rest"):
                tame = "n_x1" if method in ("discrete", "euler") else "0"
            step = self.stated(name, f"0.25 * ({tame})" if method == "discrete" else tame, change=True)
            equations[name] = f"{name} + {step}" if method == "discrete" else step
        return {"method": method, "equations": equations}

    def grid(self):
        method, names, nx = self.pick(self.methods), [*self.states, *self.inputs, "w"], len(self.states)
        axes = {"q": [0.6, 1.0, 1.8]} | ({"p": [0.0, 1.0]} if self.maybe(0.3) else {})
        unit, origin = (np.array([values[name] for name in names]) for values in (self.unit, self.origin))
        tame = self.random.uniform(-1, 1, (nx, len(names)))
        tame = tame + self.random.uniform(-0.2, 0.2, (*map(len, axes.values()), *tame.shape))
        slopes = tame * unit[:nx, None] / unit * (0.25 if method == "discrete" else 1)
        a, b, e = np.split(slopes, [nx, -1], axis=-1)
        matrices = {"A": a + np.eye(nx) * (method == "discrete"), "B": b, "E": e, "offset": -slopes @ origin[:, None]}
        return {"method": method, "grid": axes} | {key: matrix.tolist() for key, matrix in matrices.items()}

    def document(self):
        has, states, inputs = self.has, self.states, self.inputs
        lqr, gridded = has("lqr") and not has("rest"), has("grid") and not has("rest")
        outputs = {f"y{i}": self.combination(states, scheduled=not lqr) for i in range(len(states) - 1)}
        if not lqr:
            outputs["y2"] = self.combination([*states, *inputs, "w"]) if has("feedthrough") else "n_x1"
        cost = {"Q": self.weight(outputs, has("semidefinite") and not lqr), "R": self.weight(inputs)}
        if self.maybe():
            cost["R_rate"] = self.weight(inputs)
            if has("semidefinite") and not lqr:
                cost["R"] = self.weight(inputs, semidefinite=True)
        if lqr or self.maybe(0.3):
            cost["Q_terminal"] = "lqr" if lqr else self.weight(outputs, has("semidefinite"))
        if has("linear"):
            cost["linear"] = f"{self.cost_unit} * ({self.combination(states + inputs * self.maybe())} + 0.3)"

        def row(names):
            return {"expr": self.combination(names), "bounds": self.bounds(1.5, has("state_limits"))} | self.firmness()

        tame = {name: name for name in [*states, *inputs, "w"]} | {"ref": "y0"}
        document = {
            "name": "drawn",
            "dt": self.number(0.1, 0.4),
            "horizon": self.horizon,
            "t_max": 0.02 * self.cost_unit * (0.01 if has("t_rel") else 1),
            "t_rel": self.pick([1e-3, 0.02, 0.5]) if has("t_rel") else None,
            "control_horizon": self.pick([[1, 2], [2, 1], [3]]) if has("blocks") else 2 * has("control_horizon"),
            "states": {name: self.state(name) for name in states},
            "inputs": {name: self.input(name) for name in inputs},
            "scheduling": self.scheduled
            and {
                "q": {"range": [0.5, 2], "preview": has("preview")},
                "p": {"range": [0, 1], "preview": has("preview") and self.maybe()},
            },
            "disturbances": {"w": self.signal("w", 0.3)},
            "references": {"y0": self.signal("y0", 1)},
            "tables": has("tables") and {"gain": {"at": [0.6, 0.9, 1.7], "values": [0.3, 1.1, -0.4]}},
            "definitions": {
                f"n_{key}": f"({name}{'_ref' * (key == 'ref')} - {self.origin[name]}) / {self.unit[name]}"
                for key, name in tame.items()
            },
            "dynamics": self.grid() if gridded else self.equations(),
            "outputs": {name: self.stated(name, tame) for name, tame in outputs.items()},
            "cost": cost,
            "constraints": [row(states + inputs)] * self.maybe(),
            "terminal_constraints": [row(states)] * self.maybe(0.3),
        }
        if has("rest"):
            document["states"]["x0"] = {"range": self.ends("x0", [0, 1]), "bounds": self.ends("x0", [0, 3])}
        for key in filter(has, KEYS):
            getattr(self, f"add_{key}")(document)
        return {key: value for key, value in document.items() if value}

    def steps(self, first):
        listed = sorted({first, *self.random.integers(first, self.horizon, self.pick([0, 1, 2])).tolist()})
        return self.pick([listed, {"from": first, "every": 2}, {"from": first, "to": self.horizon - 2}])

    def some_steps(self):
        return {"steps": self.steps(self.pick([0, 1]))} if self.has("steps") else {}

    def add_steps(self, document):
        for fields in document["inputs"].values():
            if "bounds" in fields:
                fields["steps"] = self.steps(0)
        for fields in (*document["states"].values(), *document["constraints"]):
            if "bounds" in fields:
                fields |= self.some_steps()

    def add_k(self, document):
        def times(weight, factor):
            return weight if np.ndim(weight) > 1 else [f"({entry}) * {factor}" for entry in weight]

        cost = document["cost"]
        cost["Q"] = times(cost["Q"], self.pick(["0.9**k", "k", "1 / (1 + k)"]))
        cost["R"] = times(cost["R"], self.pick(["1", "(1 + k / 4)"]))
        document["inputs"]["u0"]["bounds"] = self.ends("u0", [-0.8, "0.5 + 0.1 * k"])
        limits = ["-1.5 - 0.1 * k", "1 + 0.9**k"]
        document["constraints"].append({"expr": "n_x1 + 0.05 * k * n_x0", "bounds": limits} | self.firmness())

    def add_matrix(self, document):
        for key, names in (("constraints", self.states + self.inputs), ("terminal_constraints", self.states)):
            matrix = self.random.uniform(-0.7, 0.7, (3, len(names))).round(2)
            matrix[0, len(self.states) :] = 0
            bounds = [self.pick([None, -1.6, [-1.5, None, -1.2]]), [1.4, "1.5 + n_w", 1.1]]
            fields = {"name": f"{key} */", "matrix": matrix.tolist(), "of": [f"n_{x}" for x in names], "bounds": bounds}
            document[key].append(fields | self.firmness() | (self.some_steps() if key == "constraints" else {}))

    def add_norm(self, document):
        for norm, radius in ((["n_x0", "n_x1"], 1.5), (["n_u0", "0.3 * n_x1"], self.pick([0.7, "1 + 0.4 * n_x0"]))):
            fields = {"norm": norm, "at_most": radius, "sides": self.pick([None, 3, 4, 5, 6])}
            document["constraints"].append(fields | self.firmness() | self.some_steps())

    def add_linear_terminal(self, document):
        document["cost"]["linear_terminal"] = f"{self.cost_unit} * ({self.combination([*self.states, 'w'])} + 0.3)"

    def add_from(self, document):
        source = self.pick(["1.25 + 0.7 * n_x1", "sqrt(0.4 + n_x0**2 + n_x1**2)", "1.2 + 0.6 * sin(n_x0 * n_x1)"])
        exact = "grid" in document["dynamics"] or not (self.has("zoh") or self.has("tustin"))
        document["scheduling"]["q"] = {"from": source if exact else "1.25 + 0.7 * n_x1"}
        document["cost"]["R_rate"] = [f"{self.cost_unit / self.unit[name] ** 2} * q" for name in self.inputs]

    def add_sampling(self, document):
        document["disturbances"]["w"] = {"values": self.ends("w", [-0.3, 0.3, 0.1]), "preview": self.maybe()}
        distances = self.ends("y0", [-0.4, 0.3], change=True)
        document["references"]["y0"] |= {"range": distances, "around": self.stated("y0", "0.5 * n_x0 * n_x1")}

    def add_wraps(self, document):
        """The tracked output becomes the angle, unless another key has put its own signal there."""
        document["states"]["x0"]["wraps"] = True
        if not any(map(self.has, ("transfer", "variables", "lqr"))):
            document["outputs"]["y0"] = self.stated("y0", "n_x0")

    def add_fraction(self, document):
        if document["dynamics"]["method"] == "zoh":
            for fields in document["inputs"].values():
                fields["delay"] = self.pick([0.3, 1.5, "7 / 3"])

    def add_transfer(self, document):
        """About an operating point, a source would drive the signal far from where the cost wants it."""
        dynamics = document["dynamics"]
        is_coupled = "equations" in dynamics and not self.has("rest") and self.maybe(0.7)
        delays = [0, 1, 2] if is_coupled and dynamics["method"] not in ("zoh", "discrete") else [0, 2, 0.4, 1.25]
        shapes = [([1], [0.5, 1]), ([1], [0.5, 1, 0]), ([-0.3, 1], [0.2, 0.9, 1]), ([2, 1], [3, 3]), ([0.5], [1])]
        terms = {}
        for name in (*self.inputs, "w"):
            top, bottom = self.pick(shapes[: 3 if self.has("lqr") or not terms else None])
            scale = 0.3 / (self.unit[name] + abs(self.origin[name]))
            delay = f"{self.pick(delays)} * {document['dt']}"
            terms[name] = {"num": [scale * c for c in top], "den": bottom, "delay": delay}
            if delay.startswith(("0 ", "2 ")) and self.maybe(0.4) and not self.has("fraction"):
                terms[name] |= {"num": [0.4 * scale, 0], "den": [2, -1.2, 0.3], "discrete": True}
        document["transfer"] = {"z": terms}
        document["outputs"]["y0"] += f" + {self.unit['y0']} * z"
        if is_coupled:
            dynamics["equations"]["x1"] += f" + 0.2 * {self.unit['x1']} * z"

    def add_variables(self, document):
        """A level that an output follows, an input is pulled to and a limit moves with."""
        if document["cost"].get("Q_terminal") == "lqr":
            del document["cost"]["Q_terminal"]
        bounds = self.pick([[-0.2, 0.3], None, [None, 0.1]])
        document["variables"] = {"v": {"bounds": bounds}}
        document["outputs"] |= {"y0": f"{document['outputs']['y0']} - {self.unit['y0']} * v", "level": "v - 0.2"}
        for key in filter(document["cost"].__contains__, ("Q", "Q_terminal")):
            weight = document["cost"][key]
            if np.ndim(weight) > 1:
                weight[:] = [*([*row, 0] for row in weight), [0] * len(weight) + [self.cost_unit]]
            else:
                weight.append(self.cost_unit)
        if self.maybe():
            document["inputs"]["u0"]["target"] = self.stated("u0", "0.5 * v")
        document["constraints"].append({"expr": "n_x1", "bounds": [None, "1.2 + v"]} | self.firmness())
        document["terminal_constraints"].append({"expr": "n_x0 - v", "bounds": [-1.2, 1.2]} | self.firmness())

    def add_shared(self, document):
        def soft():
            linear, quadratic = {"linear": self.number(0.2, 3)}, {"quadratic": self.number(2, 30)}
            weights = self.pick([quadratic, linear | quadratic, *[linear] * (not self.has("variables"))])
            return {"soft": {key: weight * self.cost_unit for key, weight in weights.items()} | {"shared": True}}

        rows = {"matrix": [[1, 0], [0.5, 0.5]], "of": ["n_x1", "n_u0"], "bounds": self.bounds(0.6)}
        document["constraints"].append(rows | soft() | self.some_steps())
        if self.maybe(0.3):
            document["terminal_constraints"].append({"norm": ["n_x0", "n_x1"], "at_most": 0.4, "sides": 4} | soft())

    def add_falling(self, document):
        for table in (document["tables"] or {}).values():
            table |= {key: numbers[::-1] for key, numbers in table.items()}
        if "grid" in (dynamics := document["dynamics"]):
            for numbers in (dynamics["grid"]["q"], *(dynamics[key] for key in ("A", "B", "E", "offset"))):
                numbers.reverse()
