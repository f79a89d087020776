"""For each optional part of the problem format, the changes that give it to the cart."""

from support import CART

X, V = CART["states"].values()
FORCE = CART["inputs"]["force"]
DRAG = {"scheduling": {"drag": {"range": [0.5, 2]}}}
LOAD = {"disturbances": {"load": {"range": [0.2, 0.4], "preview": True}}}


def force(**fields):
    return {"inputs": {"force": FORCE | fields}}


def speed(**fields):
    return {"states": {"x": X, "v": {"range": [-0.5, 0.5], "bounds": [-0.5, 0.5]} | fields}}


def plant(acceleration, method="euler"):
    return {"dynamics": {"method": method, "equations": {"x": "v", "v": acceleration}}}


FEATURES = {
    "t_rel": {"t_max": 0.001, "t_rel": 0.01},
    "tolerance": speed(tolerance=0.001),
    "varying bounds": LOAD | force(bounds=["-1 + load", "2 * load + 0.3"], range=[-0.5, 0.5]),
    "varying rate": DRAG | force(rate="0.5 / drag"),
    "varying state bounds": LOAD | speed(bounds=[-0.6, "0.3 + load"], soft=100),
    "uneven rate": force(rate=[-0.2, 0.5]),
    "linear penalty": speed(bounds=[-0.3, 0.3], soft={"linear": 2}),
    "mixed penalty": speed(bounds=[-0.3, 0.3], soft={"linear": 1, "quadratic": 20}),
    "target": LOAD | plant("force - load") | force(target="load"),
    "scheduled weights": DRAG | {"cost": {"Q": ["10 * drag", 1], "R": "0.1 / drag"}},
    "linear cost": DRAG | {"cost": CART["cost"] | {"linear": "0.1 * drag * force + 0.2 * v"}},
    "output with an input": {"outputs": {"x": "x", "push": "force - v"}},
    "control horizon": {"control_horizon": 2},
    "blocks": {"horizon": 6, "control_horizon": [1, 2, 2]},
    "delay": force(delay=2),
    "table": DRAG | {"tables": {"gain": {"at": [0.5, 1, 2], "values": [1, 1.5, 0.8]}}} | plant("gain(drag) * force"),
    "functions": DRAG | plant("force * tanh(drag) - v * max(log(drag), 0) + min(atan(drag), 1) * x"),
    "zoh": DRAG | plant("force - drag * v", "zoh"),
    "tustin": DRAG | plant("force - drag * v", "tustin"),
    "grid": DRAG
    | {
        "dynamics": {
            "method": "zoh",
            "grid": {"drag": [0.5, 1, 2]},
            "A": [[[0, 1], [0, -drag]] for drag in (0.5, 1, 2)],
            "B": [[[0], [1]]] * 3,
        }
    },
    "walk": {"references": {"x": {"range": [-1, 1], "preview": True, "change": 0.1}}},
    "steps": force(steps=[0, 2]) | speed(steps={"from": 1}),
    "step index": force(bounds=[-1, "1 - 0.1 * k"], range=[-0.5, 0.5]) | {"cost": {"Q": "10 * 0.9**k", "R": 0.1}},
    "linear terminal cost": {"cost": CART["cost"] | {"linear_terminal": "x + v"}},
    "matrix": {"terminal_constraints": [{"matrix": [[1, 1], [1, -1]], "of": ["x", "v"], "bounds": [-1.8, 1.8]}]},
    "norm": {"constraints": [{"name": "grip", "norm": ["force", "0.5 * v"], "at_most": 1}]},
    "from": {"scheduling": {"drag": {"from": "1 + 0.2 * abs(x)"}}} | plant("force - drag * v"),
    "around and values": {
        "references": {"x": {"range": [-0.2, 0.2], "around": "x"}},
        "disturbances": {"load": {"values": [0, 0.3], "preview": True}},
        **plant("force - load"),
    },
    "wraps": {
        "states": {"x": {"range": [-0.7, 0.7], "wraps": True}, "v": V},
        "references": {"x": {"range": [-0.7, 0.7], "preview": True, "change": 0.1}},
    },
    "fractional delay": DRAG | plant("force - drag * v", "zoh") | force(delay=1.5),
    "transfer": {
        "transfer": {"push": {"force": {"num": [0.1, 1], "den": [0.2, 1], "delay": 0.13}}},
        **plant("push", "zoh"),
        "outputs": ["x", "v"],
    },
    "variable": {
        "variables": {"r": {"bounds": [-0.5, 0.5]}},
        "outputs": {"error": "x - r", "r": "r"},
        "terminal_constraints": [{"expr": "x - r", "bounds": [-1, 1]}],
    },
    "shared slack": speed(bounds=[-0.3, 0.3], soft={"quadratic": 20, "shared": True}),
    "shared linear slack": speed(bounds=[-0.3, 0.3], soft={"linear": 2, "shared": True}),
    "operating point": {
        "states": {"x": {"range": [299, 301]}, "v": V},
        "references": {"x": {"range": [299.5, 300.5]}},
        **force(bounds=[49, 51], target=50),
        **plant("force - 50"),
    },
}
COMBINED = {
    "horizon": 5,
    "control_horizon": [1, 1, 2],
    "t_rel": 0.01,
    "tables": {"gain": {"at": [0.5, 1, 2], "values": [1, 1.5, 0.8]}},
    "states": {
        "x": {"range": [299, 301], "bounds": [299.2, 300.8], "soft": {"linear": 1, "quadratic": 20}},
        "v": {"range": [-0.4, 0.4], "bounds": [-0.5, 0.5], "tolerance": 0.001},
    },
    "references": {"x": {"range": [299.5, 300.5], "preview": True, "change": 0.1}},
    "cost": {"Q": ["10 * drag", 1], "R": 0.1, "linear": "0.05 * atan(drag) * force"},
    **force(bounds=[-1, "0.6 + load"], range=[-0.5, 0.5], rate=[-0.4, 0.5], target="load", delay=1),
    **plant("gain(drag) * (force - load) - drag * v", "tustin"),
    **DRAG,
    **LOAD,
}
