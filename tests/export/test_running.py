"""An FMU gives its bundle's own outputs, at the right times."""

import re
import tempfile
from dataclasses import replace
from functools import partial, reduce

import fmpy
import numpy as np
import pytest
from bundles import HOST, bundle_of, imported, outputs_of, unpacked
from fmpy.fmi1 import FMICallException
from support import ROOT, cart, uniform

from certmpc.codegen.host import Status
from certmpc.export.fmu import export_fmu
from certmpc.model.rollout import next_state
from certmpc.observer.host import Observer

OUTPUTS = ("force", "trim", "status", "gap")
PAST = {"force_prev": 0.25, "force_prev_2": -0.5, "force_prev_3": 0.125, "trim_prev": 0.0625}
DT = 0.1


def carried(row, u):
    return {
        "force_prev": u[0],
        "force_prev_2": row["force_prev"],
        "force_prev_3": row["force_prev_2"],
        "trim_prev": u[1],
    }


def as_point(bundle, row):
    return np.array([[row[column] for column in bundle.parameters]])


def random_inputs(bundle, count, seed=0):
    rows = [dict(zip(bundle.parameters, point, strict=True)) for point in uniform(bundle.problem, count, seed)]
    return [{name: value for name, value in row.items() if name not in PAST} for row in rows]


def entry_of(bundle):
    """The function that the ECU calls, for one loop."""
    return partial(bundle.advance, bundle.start()) if bundle.entry == "advance" else bundle


def expected(bundle, inputs):
    """What the bundle gives for these inputs at one sample after another."""
    past, results, entry = PAST, [], entry_of(bundle)
    for row in inputs:
        results.append(outputs_of(entry(as_point(bundle, row | past)))[0].tolist())
        past = carried(past, results[-1])
    return results


def surroundings(k):
    """The reference steps, and at one sample the drag is far outside its range."""
    previews = {f"load_{j}": 0.1 for j in range(6)} | {f"x_ref_{j}": 0.6 * (k + j > 20) for j in range(1, 7)}
    return previews | {"drag": 1e6 if k == 30 else 1 + 0.5 * np.sin(k / 7)}


def moved(bundle, row, u):
    x, v = next_state(bundle.problem, as_point(bundle, row | {"drag": min(row["drag"], 2)}), np.array([u[:2]]))[0]
    return {"x": x, "v": v}


def test_a_closed_loop_gets_the_outputs_of_the_bundle(rig, fmu):
    state, past, statuses = {"x": -0.8, "v": 0.3}, PAST, []
    with imported(fmu) as importer:
        importer.start(PAST)
        for k in range(120):
            row = state | surroundings(k)
            importer.set(row)
            importer.step(k * DT, DT)
            outputs = importer.get(*OUTPUTS)
            assert outputs == outputs_of(rig(as_point(rig, row | past)))[0].tolist()
            state, past = moved(rig, row | past, outputs), carried(past, outputs)
            statuses.append(outputs[2])
    assert statuses[30] == Status.BACKUP_GAP
    assert statuses.count(Status.CERTIFIED) > 110
    assert state["x"] == pytest.approx(0.6, abs=0.1)


@pytest.mark.parametrize("manual", [range(0), range(10, 25)], ids=["automatic", "manual for a while"])
def test_a_closed_loop_through_the_observer(observed, fmi, manual, tmp_path):
    observer, noise, entry = Observer(observed.problem), np.random.default_rng(0), entry_of(observed)
    state, past = {"x": -0.8, "v": 0.3}, PAST
    guess = {"x": -0.5, "v": 0.125} | {f"load_{j}": -0.0625 for j in range(6)}
    memory = observer.start(as_point(observed, surroundings(0) | guess | past))
    with imported(unpacked(observed, tmp_path, fmi)) as importer:
        known = ["drag", *(f"x_ref_{j}" for j in range(1, 7))]
        assert importer.signals() == ["position", *known]
        importer.start(PAST | {"x_start": -0.5, "v_start": 0.125, "load_start": -0.0625})
        for k in range(150):
            row = surroundings(k + 100 * (k >= 30))
            position = np.nan if k == 40 else state["x"] + 0.001 * noise.normal()
            importer.set({"position": position + 1})  # an answer to other inputs must leave no trace
            importer.get("force")
            importer.set({"position": position} | {name: row[name] for name in known})
            importer.step(k * DT, DT)

            point = observer.correct(memory, np.array([[position]]), as_point(observed, row | guess | past))
            steps = entry(point)
            applied = [0.25, -0.125] if k in manual else steps.u[0]
            observer.predict(memory, point, np.array([applied]))
            estimates = [point[0, observed.parameters.index(name)] for name in ("x", "v", "load_0")]
            outputs = importer.get(*OUTPUTS, "x_est", "v_est", "load_est")
            assert outputs == [*outputs_of(steps)[0], *estimates]
            state, past = moved(observed, state | row | past, applied), carried(past, applied)
            importer.set({"use_applied": k in manual, "force_applied": 0.25, "trim_applied": -0.125})
    assert outputs[-3:] == pytest.approx([state["x"], state["v"], 0.1], abs=0.02)


@pytest.mark.parametrize("ratio", [1 / 2000, 1 / 7, 0.3, 1, 1.5, 3])
@pytest.mark.parametrize("start", [0.0, -12.34])
def test_it_samples_once_a_period_whatever_the_step(rig, fmu, ratio, start):
    """Each sample has the inputs of the step that it falls in, and is held until the next."""
    count = 4001 if ratio < 0.01 else 40
    rows = random_inputs(rig, 37)
    steps_of_samples = [int(k / ratio + 1e-9) for k in range(int(np.ceil(count * ratio - 1e-9)))]
    wanted = expected(rig, [rows[n % 37] for n in steps_of_samples])
    with imported(fmu) as importer:
        importer.start(PAST, start)
        time = start
        for n in range(count):
            importer.set(rows[n % 37])
            importer.step(time, ratio * DT)
            time += ratio * DT
            assert importer.get(*OUTPUTS) == wanted[np.searchsorted(steps_of_samples, n, "right") - 1]


def test_outputs_answer_inputs_at_once_at_a_sampling_instant_and_only_there(rig, fmu):
    rows = random_inputs(rig, 20)
    wanted = expected(rig, rows[::2])
    with imported(fmu) as importer:
        importer.start(PAST | rows[0])
        assert importer.get(*OUTPUTS) == wanted[0]
        for n, row in enumerate(rows):
            for values in (rows[n - 1], row):
                importer.set(values)
                outputs = importer.get(*OUTPUTS)
            assert outputs == wanted[n // 2]
            importer.step(n * DT / 2, DT / 2)
            assert importer.get(*OUTPUTS) == wanted[n // 2]


def test_time_does_not_drift(rig, fmu):
    """Far from 0, a sum of steps is soon off by more than the nearness of two instants."""
    rows, start = random_inputs(rig, 2), 2.0**33
    wanted = expected(rig, rows * 750)
    with imported(fmu) as importer:
        importer.start(PAST, start)
        time = start
        for n in range(1500):
            importer.set(rows[n % 2])
            assert importer.get(*OUTPUTS) == wanted[n]
            importer.step(time, DT)
            time += DT
    assert abs(time - start - 1500 * DT) > 2e-3 * DT


def test_event_mode_announces_each_sample_and_has_no_delay(rig, tmp_path):
    rows = random_inputs(rig, 5)
    with imported(unpacked(rig, tmp_path, 3), event_mode_used=True) as importer:
        importer.start(PAST)
        for k, (row, wanted) in enumerate(zip(rows, expected(rig, rows), strict=True)):
            importer.set(row)
            assert importer.get(*OUTPUTS) == wanted
            assert importer.fmu.updateDiscreteStates() == (False,) * 4 + (True, pytest.approx((k + 1) * DT))
            importer.fmu.enterStepMode()
            assert importer.step(k * DT, 0.4 * DT) == (False, False, False, pytest.approx((k + 0.4) * DT))
            assert importer.step((k + 0.4) * DT, 0.6 * DT)[0]
            importer.fmu.enterEventMode()


def test_an_event_makes_its_sample_final_and_outputs_change_only_in_events(rig, tmp_path):
    rows = random_inputs(rig, 6)
    with imported(unpacked(rig, tmp_path, 3), event_mode_used=True) as importer:
        importer.start(PAST)
        for k, wanted in enumerate(expected(rig, rows[:5])):
            importer.set(rows[k])
            for _ in range(2):
                assert importer.fmu.updateDiscreteStates()[-1] == pytest.approx((k + 1) * DT)
            importer.fmu.enterStepMode()
            importer.set(rows[5])
            assert importer.get(*OUTPUTS) == wanted
            assert importer.step(k * DT, DT)[0]
            importer.set(rows[5])
            assert importer.get(*OUTPUTS) == wanted
            importer.fmu.enterEventMode()


@pytest.mark.parametrize("is_told", [True, False])
def test_a_switch_from_manual_is_bumpless_if_it_is_told_what_was_applied(paced, fmi, is_told, tmp_path):
    """The actuators ignore it for ten steps, in which it wants to go the other way."""
    manual, rates = np.array([1.0, 0.2]), np.array([0.5, 0.05])
    with imported(unpacked(paced, tmp_path, fmi)) as importer:
        importer.start({"x": 1, "v": 1, "use_applied": is_told, "force_applied": 1.0, "trim_applied": 0.2})
        jumps = []
        for k in range(11):
            importer.step(k * DT, DT)
            jumps.append(np.abs(importer.get("force", "trim") - manual) / rates)
    assert np.max(jumps) <= 1 + 1e-6 if is_told else np.min(jumps[-1]) > 3


def test_an_applied_input_that_is_not_finite_is_taken_to_be_the_output(rig, fmu):
    rows, past = random_inputs(rig, 4), PAST | {"trim_prev": -0.125}
    with imported(fmu) as importer:
        importer.start(PAST | {"use_applied": 1, "trim_applied": -0.125})
        for k, unknown in enumerate([np.nan, np.inf, -1e300, np.nan]):
            importer.set(rows[k] | {"force_applied": unknown})
            importer.step(k * DT, DT)
            outputs = importer.get(*OUTPUTS)
            assert outputs == outputs_of(rig(as_point(rig, rows[k] | past)))[0].tolist()
            past = carried(past, [outputs[0], -0.125])


def test_it_calls_the_entry_of_its_bundle(paced, fmi, tmp_path):
    rows = random_inputs(paced, 12)
    stepping = replace(paced, manifest=paced.manifest | {"entry": "step"})
    assert expected(paced, rows) != expected(stepping, rows)
    for bundle in (paced, stepping):
        with imported(unpacked(bundle, tmp_path / bundle.entry, fmi)) as importer:
            importer.start(PAST)
            for k, wanted in enumerate(expected(bundle, rows)):
                for row in (rows[k - 1], rows[k]):  # an answer to other inputs must leave no trace
                    importer.set(row)
                    importer.get("force")
                importer.step(k * DT, DT)
                assert importer.get(*OUTPUTS) == wanted


def test_the_simulator_of_fmpy_records_a_sample_at_the_end_of_its_step(rig, fmu):
    row = random_inputs(rig, 1)[0]
    result = fmpy.simulate_fmu(fmu, stop_time=5 * DT, output_interval=DT, start_values=row | PAST)
    wanted = expected(rig, [row] * 5)
    assert [[record[name] for name in OUTPUTS] for record in result] == [wanted[0], *wanted]


def test_instances_are_apart_and_can_be_reset_saved_and_restored(paced, fmi, tmp_path):
    fmu, rows = unpacked(paced, tmp_path, fmi), random_inputs(paced, 1) * 12
    wanted = expected(paced, rows)
    forgetful = paced.advance(paced.start(), as_point(paced, rows[5] | reduce(carried, wanted[:5], PAST)))
    assert outputs_of(forgetful)[0].tolist() != wanted[5]  # so a state without the solver's memory would show

    def run(importer, samples):
        for k in samples:
            importer.set(rows[k])
            importer.step(k * DT, DT)
            assert importer.get(*OUTPUTS) == wanted[k]

    def call(importer, name, *arguments):
        method = next(found for found in dir(importer.fmu) if found.lower() == name.lower())
        return getattr(importer.fmu, method)(*arguments)

    with imported(fmu) as first, imported(fmu) as second:
        first.start(PAST)
        run(first, range(5))
        second.start(PAST)
        run(second, range(2))
        saved = call(first, "getFMUState")
        run(first, range(5, 12))
        call(first, "setFMUState", saved)
        run(first, range(5, 12))

        serialized = call(first, "serializeFMUState", saved)
        call(first, "freeFMUState", saved)
        call(second, "setFMUState", call(second, "deserializeFMUState", serialized))
        run(second, range(5, 12))
        for damaged in (serialized[:-1], b"?" + serialized[1:]):
            with pytest.raises(FMICallException):
                call(second, "deserializeFMUState", damaged)

        first.fmu.terminate()
        first.fmu.reset()
        settable = first.names("input") + first.names("parameter")
        assert first.get(*settable) == [float(first.variables[name].start) for name in settable]
        first.start(PAST)
        run(first, range(12))


def test_a_bad_input_is_a_status_and_no_error(rig, fmu):
    rows = [row | {"x": x} for row, x in zip(random_inputs(rig, 4), (np.nan, 1e300, -np.inf, 0.0), strict=True)]
    wanted = expected(rig, rows)
    assert [outputs[2] for outputs in wanted] == [Status.BAD_INPUT] * 3 + [Status.CERTIFIED]
    with imported(fmu) as importer:
        importer.start(PAST)
        for k, row in enumerate(rows):
            importer.set(row)
            importer.step(k * DT, DT)
            assert importer.get(*OUTPUTS) == wanted[k]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda importer: importer.step(DT, DT), "where the last one ended"),
        (lambda importer: importer.step(np.nan, DT), "where the last one ended"),
        (lambda importer: importer.step(0, -DT), "a step's size"),
        (lambda importer: importer.step(0, np.inf), "a step's size"),
        (lambda importer: importer.set({"force": 1}), "only inputs and parameters"),
        (lambda importer: importer.set({"force_prev": 1}), "after initialization"),
        (lambda importer: importer.fmu.exitInitializationMode(), "out of order"),
        (lambda importer: importer.fmu.getBoolean([0]), "no variable"),
        (lambda importer: getattr(importer.fmu, "getReal" if importer.is_fmi2 else "getFloat64")([999]), "no variable"),
        (lambda importer: (importer.fmu.terminate(), importer.step(0, DT)), "before termination"),
    ],
)
def test_a_wrong_call_is_refused_with_its_cause(fmu, mistake, message):
    with imported(fmu) as importer:
        importer.start()
        with pytest.raises(FMICallException):
            mistake(importer)
        assert message in importer.log[-1]


def test_a_binary_refuses_the_description_of_another(fmu):
    description = fmpy.read_model_description(fmu)
    description.guid += "0"
    with pytest.raises(Exception, match="Failed to instantiate"):
        fmpy.instantiate_fmu(str(fmu), description)


def test_the_example_of_the_manual_brings_the_cart_to_rest(tmp_path, monkeypatch):
    export_fmu(bundle_of(cart(tmp_path), tmp_path / "bundle"), tmp_path / "cart.fmu", platforms=[HOST])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "export.md").read_text("utf-8"), re.DOTALL)
    exec(code, names := {})
    assert abs(names["x"]) + abs(names["v"]) < 0.01
