"""Runs SavedModels through TensorFlow's C++ loader, as TF Serving does.

    python cpp_loader.py FOLDER INPUTS.npz OUTPUTS.npz [FOLDER ...]

Python's own loader forgives what the server does not, such as an untracked variable. If a request
is refused, the one output is the `error`.
"""

import ctypes as c
import functools
import sys
from pathlib import Path

import numpy as np
import tensorflow as tf
from tensorflow.core.protobuf import saved_model_pb2

POINTER = c.c_void_p
LIBRARY = c.CDLL(str(Path(tf.__file__).parent / "libtensorflow_cc.so.2"))


class Output(c.Structure):
    _fields_ = [("operation", POINTER), ("index", c.c_int)]


def call(name, *arguments, returns=POINTER):
    function = getattr(LIBRARY, name)
    function.restype = returns
    result = function(*arguments)
    return POINTER(result) if returns is POINTER else result


def checked(name, *arguments):
    status = call("TF_NewStatus")
    result = call(name, *arguments, status)
    if call("TF_GetCode", status, returns=c.c_int):
        raise RuntimeError(call("TF_Message", status, returns=c.c_char_p).decode())
    return result


@functools.lru_cache(maxsize=1)
def load(folder):
    stored = saved_model_pb2.SavedModel.FromString(Path(folder, "saved_model.pb").read_bytes())
    signature = stored.meta_graphs[0].signature_def["serving_default"]
    graph, tags = call("TF_NewGraph"), (c.c_char_p * 1)(b"serve")
    session = checked(
        "TF_LoadSessionFromSavedModel",
        call("TF_NewSessionOptions"),
        None,
        str(folder).encode(),
        tags,
        1,
        graph,
        None,
    )
    return signature, graph, session


def run(signature, graph, session, inputs):
    def endpoints(tensors):
        names = [info.name.split(":") for info in tensors.values()]
        found = (
            Output(call("TF_GraphOperationByName", graph, op.encode()), int(n)) for op, n in names
        )
        return (Output * len(names))(*found)

    def tensor(array):
        array = np.ascontiguousarray(array, np.float32)
        shape = (c.c_int64 * array.ndim)(*array.shape)
        made = call(
            "TF_AllocateTensor",
            tf.float32.as_datatype_enum,
            shape,
            array.ndim,
            c.c_size_t(array.nbytes),
        )
        c.memmove(call("TF_TensorData", made), array.ctypes.data, array.nbytes)
        return made

    def array(made):
        shape = [
            call("TF_Dim", made, n, returns=c.c_int64)
            for n in range(call("TF_NumDims", made, returns=c.c_int))
        ]
        dtype = tf.as_dtype(call("TF_TensorType", made, returns=c.c_int)).as_numpy_dtype
        pointer = c.POINTER(np.ctypeslib.as_ctypes_type(dtype))
        return np.ctypeslib.as_array(c.cast(call("TF_TensorData", made), pointer), shape).copy()

    feeds = (POINTER * len(signature.inputs))(*(tensor(inputs[name]) for name in signature.inputs))
    results = (POINTER * len(signature.outputs))()
    checked(
        "TF_SessionRun",
        session,
        None,
        endpoints(signature.inputs),
        feeds,
        len(feeds),
        endpoints(signature.outputs),
        results,
        len(results),
        None,
        0,
        None,
    )
    return {
        name: array(POINTER(made)) for name, made in zip(signature.outputs, results, strict=True)
    }


if __name__ == "__main__":
    for folder, inputs, outputs in np.reshape(sys.argv[1:], (-1, 3)):
        loaded = load(folder)
        try:
            answer = run(*loaded, np.load(inputs))
        except RuntimeError as error:
            answer = {"error": str(error)}
        np.savez(outputs, **answer)
    assert "deepsphere_tf" not in sys.modules
