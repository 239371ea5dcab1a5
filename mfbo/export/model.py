"""The file: one row's prediction, in a loop over the rows, with what the inputs mean."""

import json
import os
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from mfbo.core.place import through_torch
from mfbo.errors import StudyError
from mfbo.export.graph import Graph
from mfbo.export.recorder import Recorder
from mfbo.files import replacing
from mfbo.space.inputs import Inputs
from mfbo.space.marginals import FARTHEST_SCORE
from mfbo.space.space import Space

START = "\x08\x08\x12\x04mfbo"
"""How a file begins: with the format's version, and its producer."""

Predictor = Callable[[Tensor], Sequence[Tensor]]
"""From `n x d` points in model coordinates to the mean and the interval's two ends."""

_OUTPUTS = ("mean", "lower", "upper")
_OPSET, _IR_VERSION = 18, 8
_KNOTS = 8001  # Of the table that stands in for a distribution's function.


@torch.no_grad()
@through_torch()
def write_model(
    path: str | os.PathLike[str], predictors: Mapping[str, Predictor], space: Space, are_named: bool
) -> None:
    """Write each output's predictor. If they `are_named`, the file's results have their outputs' names in front."""
    inputs, to_model = space.inputs, _coordinates(space.inputs)
    titles = [f"{name}_" * are_named + part for name in predictors for part in _OUTPUTS]
    (graph, names, shapes), (other, *_) = (
        _recorded(
            lambda X: [part for predict in predictors.values() for part in predict(to_model(X))],
            inputs.to_user(inputs.from_unit(inputs.bounds.new_full((1, len(inputs)), share))),
        )
        for share in (0.3, 0.8)
    )
    # What a model works out beyond torch's sight would be taken for a constant, and so differs between two points.
    if graph.nodes != other.nodes or graph.constants != other.constants:
        raise StudyError(
            "This model cannot be exported, because part of its prediction is not computed in torch. That is so of "
            "one with several thousand runs at a level, which looks up their neighbours."
        )
    helper = graph.onnx.helper

    def described(name: str, sizes: Sequence[int | str]) -> object:
        return helper.make_tensor_value_info(name, graph.onnx.TensorProto.DOUBLE, sizes)

    own = [described("row", [len(inputs)])], list(map(described, names, shapes))
    body, longer = helper.make_graph(graph.nodes, "row", *own, graph.constants), [f"{name}+" for name in titles]
    # A loop over no rows fails, so one is added and dropped again.
    extra = {"extra": inputs.to_user(inputs.bounds[:1]).numpy(), "first": np.array([0]), "last": np.array([-1])}
    constants = [graph.onnx.numpy_helper.from_array(value, name) for name, value in extra.items()]
    nodes = [
        helper.make_node("Concat", ["X", "extra"], ["X+"], axis=0),
        helper.make_node("Scan", ["X+"], longer, body=body, num_scan_inputs=1),
        *(helper.make_node("Slice", [f"{name}+", "first", "last"], [name]) for name in titles),
    ]
    whole = (
        [described("X", ["n", len(inputs)])],
        [described(name, ["n", *shape]) for name, shape in zip(titles, shapes, strict=True)],
    )
    model = helper.make_model(
        helper.make_graph(nodes, "model", *whole, constants),
        producer_name="mfbo",
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
    )
    helper.set_model_props(model, _metadata(space, list(predictors)))
    with replacing(path) as temporary:
        temporary.write_bytes(model.SerializeToString())


def _recorded(predict: Predictor, row: Tensor) -> tuple[Graph, list[str], list[list[int]]]:
    """The graph of one row's prediction, the names of its results, and their shapes."""
    graph = Graph()
    predict(row)  # Whatever is cached is made now, and is a constant afterwards.
    with Recorder(graph, row, "row") as recorder:
        results = [part[0] for part in predict(row)]
    return graph, [graph("Identity", recorder.read(part)) for part in results], [list(part.shape) for part in results]


def _metadata(space: Space, outputs: Sequence[str]) -> dict[str, str]:
    inputs = Inputs(space.inputs.given)  # As they were given, before any scatter widened them.

    def entry(name: str, **more: object) -> dict[str, object]:
        return {key: value for key, value in {"name": name, **more, "unit": space.unit_of(name)}.items() if value}

    categories = {i: list(item.values) for i, item in inputs.categories.items()}
    lists = {
        "inputs": [
            entry(name, bounds=inputs.user_bounds[:, i].tolist(), categories=categories.get(i))
            for i, name in enumerate(inputs.names)
        ],
        "outputs": [entry(name, size=space.outputs.size(name)) for name in outputs],
    }
    return {key: json.dumps(value, default=str) for key, value in lists.items()} | {"output": ", ".join(outputs)}


def _coordinates(inputs: Inputs) -> Callable[[Tensor], Tensor]:
    """`Inputs.to_model` in torch alone."""
    tables, scores = {}, np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, _KNOTS)
    for i in inputs.scored:
        knots, rows = np.unique(inputs.marginals[i].quantile(scores), return_index=True)
        is_finite = np.isfinite(knots)
        tables[i] = torch.from_numpy(knots[is_finite]), torch.from_numpy(scores[rows][is_finite])

    def column(i: int, x: Tensor) -> Tensor:
        if i not in tables:
            return x.log() if i in inputs.logs else x
        knots, values = tables[i]
        return values[0] + ((x - knots[:-1]) / knots.diff()).clamp(0, 1) @ values.diff().unsqueeze(-1)

    return lambda X: torch.cat([column(i, x) for i, x in enumerate(X.split(1, dim=-1))], dim=-1)
