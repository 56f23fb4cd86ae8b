"""Checking that someone else's SavedModel opens no file outside its own folder."""

import collections
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from deepsphere_tf._support import leaves_folder

_GRAPH = "saved_model.pb"

# Every SavedModel reads its variables and assets with these ops. Each number is the position of the
# op's input that holds the path.
_READING_OPS = {
    "ReadFile": 0,
    "RestoreV2": 0,
    "InitializeTableFromTextFile": 1,
    "InitializeTableFromTextFileV2": 1,
}
_SAVING_OPS = ("SaveV2", "MergeV2Checkpoints")
_OTHER_FILE_OPS = re.compile(
    r"WriteFile|MatchingFiles.*|ImmutableConst|Save(Slices)?|Restore(Slice)?|LoadAndRemapMatrix"
    r"|GenerateVocabRemapping|.*Reader(V2)?|CreateSummary.*Writer|Debug(?!Gradient).*|FileSystem.*"
    r"|.*(TextLine|Record|CSV|LMDB|Sql|Cache|Save|Load|Snapshot\w*)Dataset(V2)?|Snapshot\w+"
)
_CALLS = ("PartitionedCall", "StatefulPartitionedCall")
_TOP_LEVEL = ""  # Stands for the main graph, among the names of its functions.


def require_self_contained(version: Path) -> None:
    """Raise if loading or serving the SavedModel would open a file that is not its own.

    This reads the graph without running it. It is no sandbox: a graph remains a program.
    """
    from google.protobuf.message import DecodeError
    from tensorflow.core.protobuf import saved_model_pb2

    if not (version / _GRAPH).is_file():
        raise FileNotFoundError(f"{version / _GRAPH} is missing: the model is damaged.")
    try:
        saved = saved_model_pb2.SavedModel.FromString((version / _GRAPH).read_bytes())
    except DecodeError:
        return  # TensorFlow cannot load it either, so it can do no harm.
    for meta_graph in saved.meta_graphs:
        if problem := next(_Program(meta_graph).outside_references(), None):
            raise ValueError(
                f"{version / _GRAPH} may reach files outside its folder: it {problem}. Export "
                "the run's model.keras instead, which makes a new SavedModel."
            )


class _Program:
    """A SavedModel's graph and functions, in which a path can be followed back to its origin."""

    def __init__(self, meta_graph: Any) -> None:
        from tensorflow.core.protobuf import meta_graph_pb2

        graph, packed = meta_graph.graph_def, meta_graph.collection_def["saved_model_assets"]
        self._assets = [
            *meta_graph.asset_file_def,
            *(meta_graph_pb2.AssetFileDef.FromString(item.value) for item in packed.any_list.value),
        ]
        self._saver, self._objects = meta_graph.saver_def, meta_graph.object_graph_def
        self._nodes = {_TOP_LEVEL: {node.name: node for node in graph.node}}
        self._arguments: dict[str, list[str]] = {_TOP_LEVEL: []}
        for function in graph.library.function:
            name = function.signature.name
            self._nodes[name] = {node.name: node for node in function.node_def}
            self._arguments[name] = [argument.name for argument in function.signature.input_arg]
        # The nodes that run each function, also as a branch or as a loop's body.
        self._callers = collections.defaultdict(list)
        for scope, node in self._all_nodes():
            called = [f.name for attr in node.attr.values() for f in [attr.func, *attr.list.func]]
            for name in filter(None, [node.op, *called]):
                self._callers[name].append((scope, node))

    def outside_references(self) -> Iterator[str]:
        """Describe each use of a file other than the model's own variables and assets."""
        for asset in self._assets:
            if leaves_folder(asset.filename):
                yield f"names the asset {asset.filename!r}"
        for scope, node in self._all_nodes():
            prints_to_file = node.op == "PrintV2" and b"file:" in node.attr["output_stream"].s
            saves = node.op in _SAVING_OPS and not self._only_saver_runs(scope)
            if _OTHER_FILE_OPS.fullmatch(node.op) or prints_to_file or saves:
                yield f"uses files through the op {node.op}"
            elif node.op in _READING_OPS and not self._is_from_loader(
                scope, node, _READING_OPS[node.op]
            ):
                yield f"gives the op {node.op} a path of its own choice"

    def _all_nodes(self) -> Iterator[tuple[str, Any]]:
        return ((scope, node) for scope, nodes in self._nodes.items() for node in nodes.values())

    def _only_saver_runs(self, scope: str) -> bool:
        """Tell whether this is the function that writes a checkpoint, which no loader calls."""
        if scope == _TOP_LEVEL or scope in self._objects.concrete_functions:
            return False
        saver = _TOP_LEVEL, _node_name(self._saver.save_tensor_name)
        return all(
            (caller_scope, node.name) == saver for caller_scope, node in self._callers[scope]
        )

    def _is_from_loader(self, scope: str, consumer: Any, position: int, depth: int = 0) -> bool:
        """Tell whether an input of `consumer` is a path that the loader supplies, unchanged."""
        if position >= len(consumer.input) or depth > 20:  # Only a cycle is that deep.
            return False
        name = _node_name(consumer.input[position])
        if name in self._arguments[scope]:
            index = self._arguments[scope].index(name)
            return self._python_binds_asset(scope, index) and all(
                node.op in (*_CALLS, scope)
                and self._is_from_loader(caller_scope, node, index, depth + 1)
                for caller_scope, node in self._callers[scope]
            )
        asset_tensors = [asset.tensor_info.name for asset in self._assets]
        fed_by_loader = [self._saver.filename_tensor_name, *asset_tensors]
        if scope == _TOP_LEVEL and name in map(_node_name, fed_by_loader):
            return True
        node = self._nodes[scope].get(name)
        if node is None:
            return False
        if node.op == "VarHandleOp" and scope == _TOP_LEVEL:
            # An asset's path is held in a variable, which nothing else may write to.
            consumers = [other for other in self._nodes[scope].values() if name in other.input]
            return all(
                other.op in ("ReadVariableOp", "VarIsInitializedOp")
                or (
                    other.op == "AssignVariableOp"
                    and self._is_from_loader(scope, other, 1, depth + 1)
                )
                for other in consumers
            )
        forwards_input = node.op in ("Identity", "ReadVariableOp")
        return forwards_input and self._is_from_loader(scope, node, 0, depth + 1)

    def _python_binds_asset(self, function: str, index: int) -> bool:
        """Tell whether Python's loader passes an asset as this argument of a function.

        This is also True for a function that Python's loader does not restore.
        """
        if function not in self._objects.concrete_functions:
            return True
        # The objects that a function has captured are its last arguments.
        bound = self._objects.concrete_functions[function].bound_inputs
        bound_index = index - len(self._arguments[function]) + len(bound)
        assets = [n for n, node in enumerate(self._objects.nodes) if node.HasField("asset")]
        return bound_index >= 0 and bound[bound_index] in assets


def _node_name(tensor: str) -> str:
    return tensor.partition(":")[0]
