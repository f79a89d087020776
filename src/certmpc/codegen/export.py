"""Torch to ONNX, checked with ONNX Runtime."""

import io
import warnings

import numpy as np
import onnx
import onnxruntime
import torch

from certmpc.arrays import Array
from certmpc.errors import CertmpcError

_AGREEMENT = 1e-3  # of an output's largest value; float32 sums in another order differ by far less


def export_onnx(network: torch.nn.Module, features: Array) -> onnx.ModelProto:
    """A graph for one point. `features` (N, n_features) are the points on which it must agree with Torch."""
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # the newer exporter needs another package
        example = (torch.as_tensor(features[:1]),)
        torch.onnx.export(network, example, content, dynamo=False, input_names=["features"])  # type: ignore[arg-type]
    model = onnx.load_from_string(content.getvalue())
    onnx.checker.check_model(model)
    require_agreement(
        "ONNX Runtime", run_onnx(model, features), "Torch", network(torch.as_tensor(features)).numpy(force=True)
    )
    return model


def run_onnx(model: onnx.ModelProto, features: Array) -> Array:
    session = onnxruntime.InferenceSession(model.SerializeToString(), providers=["CPUExecutionProvider"])
    return np.concatenate([session.run(None, {"features": row[None]})[0] for row in features])


def require_agreement(name: str, outputs: Array, reference_name: str, reference: Array) -> None:
    allowed = _AGREEMENT * (np.abs(reference).max(axis=0) + _AGREEMENT * np.abs(reference).max())
    if not np.all(np.abs(outputs - reference) <= allowed):
        worst = np.abs(outputs - reference).max()
        raise CertmpcError(f"the network's outputs differ by up to {worst:.3g} between {name} and {reference_name}")
