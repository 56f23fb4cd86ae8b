"""Running the kernel in place of stock ops, while every traced graph holds only those.

A traced function calls a *stand-in*: a function of stock ops. Its twin, with the kernel's op, is
known only to this process's runtime. Both name the same interface, and so TensorFlow's graph
optimiser swaps them just before the graph runs on a CPU. Whatever saves or converts the graph sees
only the stand-in, which gives the same results anywhere.
"""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import tensorflow as tf
from tensorflow.python.eager import forwardprop_util, record
from tensorflow.python.saved_model import save_context

from deepsphere_tf._native._loading import instruction_set

Tensors = Sequence[tf.Tensor]
Stock = Callable[..., Tensors]
"""A differentiable function of stock ops, from an operation's inputs to its outputs."""

_IN_STAND_IN = contextvars.ContextVar("in_stand_in", default=False)
_TWINS: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def is_tracing_stand_in() -> bool:
    """Tell whether the ops that are being made must be stock ops, since they stand in for ours."""
    return _IN_STAND_IN.get()


def is_saving() -> bool:
    """Tell whether `tf.saved_model.save` is tracing. It refuses a gradient with new constants."""
    return save_context.in_save_context()


def in_forward_mode() -> bool:
    """Tell whether a `ForwardAccumulator` is active. In a graph it ignores custom gradients."""
    return bool(forwardprop_util.pack_tangents([])[0])


@dataclasses.dataclass(frozen=True)
class Operation:
    """A computation that exists both natively and in stock ops. Its first input is the maps.

    Its first derivatives are native too. Higher ones are those of `stock`.
    """

    stock: Stock
    forward: Callable[[Tensors, Tensors], Tensors]
    """From the inputs and the constants, to the outputs."""
    backward: Callable[[Tensors, Tensors, Tensors, Tensors, bool], Tensors]
    """From the inputs, the constants, the kept outputs and the upstream gradients, to the gradients
    for the inputs. If the last argument is false, that for the maps is dropped."""
    constants: Tensors = ()
    kept: Sequence[int] = ()
    """The numbers of the outputs that `backward` needs."""

    def __call__(self, *inputs: tf.Tensor) -> list[tf.Tensor]:
        inputs = tuple(map(tf.convert_to_tensor, inputs))
        # The gradient of a `tf.cond` or a loop can use only tensors of the forward graph.
        constants = [tf.identity(constant) for constant in self.constants]
        # A network's first layer saves half of its backward pass, since data needs no gradient.
        is_watched = [record.should_record_backprop([x]) for x in inputs]
        maps_are_data = not tf.executing_eagerly() and not is_watched[0] and any(is_watched)

        @tf.custom_gradient
        def apply(*inputs: tf.Tensor) -> tuple:
            outputs = substitute(self.stock, self.forward, inputs, constants)
            kept = [outputs[n] for n in self.kept]

            def gradient(*upstream: tf.Tensor) -> list[tf.Tensor]:
                given = inputs, constants, kept, upstream
                gradients = self._gradients(*given, for_maps=True)
                if maps_are_data:  # The first op stays, and is pruned unless someone does ask.
                    gradients[1:] = self._gradients(*given, for_maps=False)
                return gradients

            return outputs, gradient

        return tf.nest.flatten(apply(*inputs))

    def _gradients(
        self, inputs: Tensors, constants: Tensors, kept: Tensors, upstream: Tensors, for_maps: bool
    ) -> list[tf.Tensor]:
        count, first = len(inputs), 0 if for_maps else 1
        end = count + len(upstream)  # The arguments are the inputs, upstream, and what is kept.

        def stock(*arguments: tf.Tensor) -> Tensors:
            return pull_back(self.stock, arguments[:count], arguments[count:end])[first:]

        # The kernel may have been turned off since the forward pass.
        if in_forward_mode() or instruction_set() is None:
            return list(stock(*inputs, *upstream))

        def native(arguments: Tensors, constants: Tensors) -> Tensors:
            given = arguments[:count], constants, arguments[end:], arguments[count:end]
            return self.backward(*given, for_maps)[first:]

        @tf.custom_gradient
        def apply(*arguments: tf.Tensor) -> tuple:
            gradients = substitute(stock, native, [*arguments, *kept], constants)
            return gradients, lambda *second: pull_back(stock, arguments, second)

        # A second derivative can reach the tensors of this graph, but not those of the forward one.
        copies = [tf.identity(tf.convert_to_tensor(x)) for x in (*inputs, *upstream)]
        return tf.nest.flatten(apply(*copies))


def pull_back(function: Stock, inputs: Tensors, upstream: Tensors) -> list[tf.Tensor]:
    """Return the gradients of a function of stock ops."""
    with stock_ops_only():
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            copies = [tf.identity(x) for x in inputs]  # One tensor may be several of the inputs.
            tape.watch(copies)
            outputs = list(function(*copies))
        gradients = tape.gradient(outputs, copies, list(upstream), unconnected_gradients="zero")
    gradients = list(map(tf.convert_to_tensor, gradients))
    for gradient, x in zip(gradients, inputs, strict=True):
        gradient.set_shape(x.shape)
    return gradients


def substitute(
    stock: Stock,
    native: Callable[[Tensors, Tensors], Tensors],
    inputs: Tensors,
    constants: Tensors,
) -> list[tf.Tensor]:
    """Run `native`, or trace a call of `stock` that the optimiser will replace by it."""
    if tf.executing_eagerly():
        return list(native([tf.stop_gradient(x) for x in inputs], constants))
    arguments, count = [*inputs, *constants], len(inputs)
    interface = {"api_implements": f"deepsphere_tf_{uuid.uuid4().hex}"}

    def stand_in(*arguments: tf.Tensor) -> list[tf.Tensor]:
        with stock_ops_only():
            return list(stock(*arguments[:count]))

    traced = _traced(stand_in, arguments, interface)

    def twin(*arguments: tf.Tensor) -> list[tf.Tensor]:
        outputs = native(arguments[:count], arguments[count : count + len(constants)])
        return [tf.ensure_shape(y, z.shape) for y, z in zip(outputs, traced.outputs, strict=True)]

    # The twin takes, and ignores, whatever the stand-in has captured.
    on_cpu = interface | {"api_preferred_device": "CPU"}
    traced_twin = _traced(twin, [*arguments, *traced.captured_inputs], on_cpu)
    with tf.init_scope():
        traced_twin.add_to_graph()
    _TWINS[traced.graph] = traced_twin
    # If a tape saw the call, TensorFlow would call a rewritten copy, which has no twin. The call
    # itself stays differentiable, since `tf.vectorized_map` drops custom gradients.
    with record.stop_recording():
        return traced(*arguments)


def _traced(function: Stock, arguments: Tensors, attributes: dict[str, str]) -> Any:
    specs = [tf.TensorSpec(x.shape, x.dtype) for x in arguments]
    traceable = tf.function(function, autograph=False, experimental_attributes=attributes)
    return traceable.get_concrete_function(*specs)


@contextlib.contextmanager
def stock_ops_only() -> Iterator[None]:
    """Make `is_tracing_stand_in` true, within a block or for a decorated function."""
    token = _IN_STAND_IN.set(True)
    try:
        yield
    finally:
        _IN_STAND_IN.reset(token)
