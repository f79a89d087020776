"""ONNX to plain C, through TVM: the graph is fused by Relax, and each kernel scheduled for a scalar FPU."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import onnx
import tvm
from tvm import relax, s_tir, tirx
from tvm.relax.frontend.onnx import from_onnx

from certmpc.arrays import Array
from certmpc.ctext.render import render

_ACCUMULATORS = 12  # of TriCore's 16 data registers; the others hold an input and weights
_UNROLLED = 192  # a turn of a layer's loop over its inputs has up to so many products
_RELU = re.compile(r"\(\((\w+)\) > \(0\.0+e\+00f\) \? \(\1\) : \(0\.0+e\+00f\)\)")  # as TVM prints it


@dataclass(frozen=True)
class CompiledNetwork:
    """`kernels` is TVM's C. Each call is a kernel's name and its arguments, the result last."""

    kernels: str
    weights: dict[str, Array]
    buffers: dict[str, int]
    calls: list[tuple[str, list[str]]]


def compile_network(model: onnx.ModelProto, prefix: str) -> CompiledNetwork:
    """The graph has one input, which the calls name `features`, and one result, `outputs`."""
    module = relax.get_pipeline("zero")(from_onnx(model))
    main = module["main"]
    bindings = [binding for block in main.body.blocks for binding in block.bindings]
    names = {main.params[0]: "features"}
    weights: dict[str, Array] = {}
    buffers: dict[str, int] = {}
    functions, calls = {}, []
    for number, binding in enumerate(bindings):
        callee, operands = binding.value.args[:2]
        arguments = []
        for operand in operands.fields:
            if operand not in names:
                names[operand] = f"{prefix}_weights_{len(weights)}"
                weights[names[operand]] = np.asarray(operand.value.numpy(), dtype=np.float32)
            arguments.append(names[operand])
        function = module[callee]
        names[binding.var] = "outputs" if number == len(bindings) - 1 else f"hidden_{number}"
        if number < len(bindings) - 1:
            buffers[names[binding.var]] = math.prod(int(extent) for extent in function.params[-1].shape)
        kernel = f"{prefix}_layer_{number}"
        functions[kernel] = _scheduled(function)
        calls.append((kernel, [*arguments, names[binding.var]]))
    return CompiledNetwork("\n".join(_c_source(*item) for item in functions.items()), weights, buffers, calls)


def _scheduled(function: tirx.PrimFunc) -> tirx.PrimFunc:
    """A tile of outputs starts at its biases, and stays in registers while the inputs stream by."""
    schedule = s_tir.Schedule(function)
    blocks = list(schedule.get_child_blocks(schedule.get_sblock("root")))
    first, epilogue = blocks[0], blocks[1:]
    if schedule.get(first).name_hint != "matmul":
        for block in blocks[:-1]:
            if schedule.get(block).init is None:
                schedule.compute_inline(block)
        return schedule.mod["main"]
    if epilogue and schedule.get(epilogue[0]).name_hint == "T_add":
        schedule.fuse_reduction_epilogue(first, epilogue[0])
        first, *epilogue = schedule.get_child_blocks(schedule.get_sblock("root"))
    for block in epilogue[:-1]:
        schedule.compute_inline(block)
    result = epilogue[-1] if epilogue else schedule.cache_write(first, 0, "global")
    _, outputs, inputs = schedule.get_loops(first)
    width = int(schedule.get(outputs).extent)
    tile = math.ceil(width / math.ceil(width / _ACCUMULATORS))
    tiles, lanes = schedule.split(outputs, [None, tile])
    schedule.reorder(tiles, inputs, lanes)
    schedule.reverse_compute_at(result, tiles, preserve_unit_loops=True)
    schedule.unroll(lanes)
    schedule.unroll(schedule.get_loops(result)[-1])
    schedule.decompose_reduction(first, inputs)
    count = int(schedule.get(inputs).extent)
    group = max((size for size in range(1, _UNROLLED // width + 1) if count % size == 0), default=1)
    schedule.unroll(schedule.split(inputs, [None, group])[1])
    if width % tile:
        schedule.unroll(tiles)  # so that the last tile's guards fold away
    return schedule.mod["main"]


def _c_source(name: str, function: tirx.PrimFunc) -> str:
    """Lower without the packed calling convention, and print a static function of plain pointers."""
    target = tvm.target.Target("c")
    lowering = tvm.transform.Sequential(
        [
            tirx.transform.BindTarget(target),
            s_tir.transform.CanonicalizeLoop(),
            s_tir.transform.LowerInitBlock(),
            s_tir.transform.PlanAndUpdateBufferAllocationLocation(),
            s_tir.transform.ConvertBlocksToOpaque(),
            s_tir.transform.CompactBufferAllocation(),
            s_tir.transform.LowerMatchBuffer(),
            s_tir.transform.LowerOpaqueBlock(),
            tirx.transform.FlattenBuffer(),
            tirx.transform.NarrowDataType(32),
            tirx.transform.UnrollLoop(),
            tirx.transform.StmtSimplify(),
            tirx.transform.RemoveNoOp(),
            tirx.transform.LowerIntrin(),
        ]
    )
    lowered = lowering(tvm.IRModule({name: function.with_attr("global_symbol", name)}))[name]
    roles = [f"operand_{i}" for i in range(len(lowered.params) - 1)] + ["result"]
    pointers = [tirx.Var(role, tirx.buffer_data_pointer_type(b)) for role, b in zip(roles, lowered.params, strict=True)]
    declarations = [tirx.DeclBuffer(b, data=pointer) for b, pointer in zip(lowered.params, pointers, strict=True)]
    plain = tirx.PrimFunc(pointers, tirx.SeqStmt([*declarations, lowered.body]), attrs=lowered.attrs)
    source = tvm.get_global_func("target.build.c")(tvm.IRModule({name: plain}), target).inspect_source()
    body = source[source.index(") {\n") + 2 :].rstrip().replace("int32_t", "int")
    body = _RELU.sub(r"relu(\1)", body)
    parameters = ", ".join([*(f"const float *{role}" for role in roles[:-1]), "float *result"])
    return f"LAYER static void {name}({parameters})\n{body}\n"


def network_source(name: str, networks: Mapping[str, CompiledNetwork]) -> dict[str, str]:
    """The C file of a controller's networks, by role. Only a radial basis calls libm, for its square root."""
    kernels = "".join(network.kernels for network in networks.values())
    calls = {"libm": "sqrtf(" in kernels, "has_relu": "relu(" in kernels}
    return {f"{name}_network.c": render("codegen/templates/network.c", name, networks=networks, **calls)}
