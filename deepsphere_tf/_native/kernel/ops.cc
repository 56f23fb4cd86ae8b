// The ops that TensorFlow sees, and the two functions that Python calls.
#include <exception>
#include <string>

#include "checks.h"
#include "filter.h"
#include "maps.h"

namespace deepsphere {
namespace {

Convolution read_convolution(Call& call) {
  const int threads = read_threads(call);
  const Index parts = read_parts(call);
  const InputMaps inputs = read_maps(call), weights = read_maps(call);
  const Kernel kernel{weights.data, weights.batch, weights.pixels, weights.channels};
  require(kernel.terms > 0 && kernel.channels == inputs.channels,
          "a kernel of shape (terms, channels, filters)");
  require(kernel.channels % parts == 0 && kernel.filters % parts == 0,
          "channels and filters that divide into their parts");
  const SparseMatrix laplacian = read_matrix(call, parts * inputs.pixels);
  require(kernel.terms == 1 || laplacian.rows.count == parts * inputs.pixels,
          "a Laplacian with a row for each part of each pixel");
  return {inputs, kernel, laplacian, parts, read_children(call, inputs.pixels), threads};
}

std::array<Index, 3> output_shape(const Convolution& convolution) {
  const Index parents = convolution.children.count;
  return {convolution.inputs.batch, parents > 0 ? parents : convolution.inputs.pixels,
          convolution.kernel.filters};
}

constexpr Op kConvolve{
    "DeepSphereConvolve",
    {"inputs: float", "kernel: float", "row_starts: int32", "columns: int32", "values: float",
     "child_starts: int32", "children: int32", "bias: float"},
    {"outputs: float", "mean: float", "variance: float"},
    {"threads", "parts", "has_moments", "rectifies"},
    [](Call& call) {
      const Convolution convolution = read_convolution(call);
      const bool has_moments = call.attribute() != 0, rectifies = call.attribute() != 0;
      const Index filters = convolution.kernel.filters;
      const InputMaps bias = read_shaped(call, {1, 1, filters}, "a bias for each filter");
      const Maps outputs = call.output(output_shape(convolution));
      const std::array<Index, 3> shape{has_moments ? outputs.batch : 0, 1, filters};
      const MomentsOf<float> moments{call.output(shape), call.output(shape)};
      convolve(convolution, bias, rectifies, outputs, moments);
    }};

constexpr Op kConvolveBackward{
    "DeepSphereConvolveBackward",
    {"inputs: float", "kernel: float", "row_starts: int32", "columns: int32", "values: float",
     "child_starts: int32", "children: int32", "upstream: float", "mean_gradient: float",
     "variance_gradient: float", "mean: float", "y: float"},
    {"inputs_gradient: float", "kernel_gradient: float", "bias_gradient: float"},
    {"threads", "parts", "has_moments", "for_inputs"},
    [](Call& call) {
      const Convolution convolution = read_convolution(call);
      const bool has_moments = call.attribute() != 0, for_inputs = call.attribute() != 0;
      const InputMaps inputs = convolution.inputs;
      const Kernel kernel = convolution.kernel;
      const auto read_moment = [&] {
        return read_shaped(call, {inputs.batch, 1, kernel.filters},
                           "moments of shape (batch, 1, filters)", has_moments);
      };
      const auto read_output = [&](bool is_used) {
        return read_shaped(call, output_shape(convolution), "tensors like its outputs", is_used);
      };
      const Upstream upstream{read_output(true),
                              {read_moment(), read_moment()},
                              read_moment(),
                              read_output(has_moments && convolution.children.count == 0)};
      const Gradients gradients{
          call.output({for_inputs ? inputs.batch : 0, inputs.pixels, inputs.channels}),
          {call.output({kernel.terms, kernel.channels, kernel.filters}).data, kernel.terms,
           kernel.channels, kernel.filters},
          call.output({1, 1, kernel.filters})};
      convolve_backward(convolution, upstream, gradients);
    }};

constexpr Op kTransform{
    "DeepSphereTransform",
    {"inputs: float", "row_starts: int32", "columns: int32", "values: float"},
    {"outputs: float"},
    {"threads", "input_parts", "output_parts"},
    [](Call& call) {
      const int threads = read_threads(call);
      const Index input_parts = read_parts(call), output_parts = read_parts(call);
      const InputMaps inputs = read_maps(call);
      require(inputs.channels % input_parts == 0, "channels that divide into their parts");
      const SparseMatrix matrix = read_matrix(call, input_parts * inputs.pixels);
      require(matrix.rows.count > 0 && matrix.rows.count % output_parts == 0,
              "a matrix with as many rows for each part");
      const Maps outputs = call.output({inputs.batch, matrix.rows.count / output_parts,
                                        inputs.channels / input_parts * output_parts});
      transform(matrix, inputs, input_parts, outputs, output_parts, threads);
    }};

Scaling read_scaling(Call& call) {
  const int threads = read_threads(call);
  const InputMaps y = read_maps(call);
  const auto read = [&] {
    return read_shaped(call, {y.batch, 1, y.channels}, "scales of shape (batch, 1, channels)");
  };
  return {y, read(), read(), read(), call.attribute() != 0, threads};
}

constexpr Op kRescale{"DeepSphereRescale",
                      {"y: float", "centre: float", "scale: float", "offset: float"},
                      {"outputs: float"},
                      {"threads", "rectifies"},
                      [](Call& call) {
                        const Scaling scaling = read_scaling(call);
                        rescale(scaling, call.output(shape_of(scaling.y), 0));
                      }};

constexpr Op kRescaleBackward{
    "DeepSphereRescaleBackward",
    {"y: float", "centre: float", "scale: float", "offset: float", "upstream: float"},
    {"y_gradient: float", "scale_gradient: float", "offset_gradient: float"},
    {"threads", "rectifies"},
    [](Call& call) {
      const Scaling scaling = read_scaling(call);
      const InputMaps upstream = read_shaped(call, shape_of(scaling.y), "a gradient like its maps");
      const Maps y_gradient = call.output(shape_of(scaling.y), 4);
      const Maps scale_gradient = call.output(shape_of(scaling.scale));
      const Maps offset_gradient = call.output(shape_of(scaling.scale));
      rescale_backward(scaling, upstream, y_gradient, scale_gradient, offset_gradient);
    }};

Lists read_parents(Call& call, InputMaps inputs) {
  const Lists children = read_children(call, inputs.pixels);
  require(children.count > 0, "parents to pool to");
  return children;
}

constexpr Op kMaxPool{"DeepSphereMaxPool",
                      {"inputs: float", "child_starts: int32", "children: int32"},
                      {"outputs: float"},
                      {"threads"},
                      [](Call& call) {
                        const InputMaps inputs = read_maps(call);
                        const Lists children = read_parents(call, inputs);
                        const Maps outputs =
                            call.output({inputs.batch, children.count, inputs.channels});
                        max_pool(inputs, children, outputs, read_threads(call));
                      }};

constexpr Op kMaxPoolBackward{
    "DeepSphereMaxPoolBackward",
    {"inputs: float", "child_starts: int32", "children: int32", "upstream: float"},
    {"inputs_gradient: float"},
    {"threads"},
    [](Call& call) {
      const InputMaps inputs = read_maps(call);
      const Lists children = read_parents(call, inputs);
      const InputMaps upstream = read_shaped(call, {inputs.batch, children.count, inputs.channels},
                                             "a gradient for each parent");
      max_pool_backward(inputs, children, upstream, call.output(shape_of(inputs)),
                        read_threads(call));
    }};

InputMaps read_derivatives(Call& call) {
  const InputMaps derivatives = read_maps(call);
  require(derivatives.channels % 8 == 0, "eight derivatives for each probe");
  return derivatives;
}

float read_softening(Call& call) { return *read_shaped(call, {1, 1, 1}, "one softening").data; }

constexpr Op kRelativeFeatures{
    "DeepSphereRelativeFeatures",
    {"derivatives: float", "softening: float"},
    {"features: float"},
    {"threads"},
    [](Call& call) {
      const InputMaps inputs = read_derivatives(call);
      const float softening = read_softening(call);
      const Maps features = call.output({inputs.batch, inputs.pixels, inputs.channels / 2});
      relative_features(inputs, softening, features, read_threads(call));
    }};

constexpr Op kRelativeFeaturesBackward{
    "DeepSphereRelativeFeaturesBackward",
    {"derivatives: float", "softening: float", "upstream: float"},
    {"derivatives_gradient: float"},
    {"threads"},
    [](Call& call) {
      const InputMaps inputs = read_derivatives(call);
      const float softening = read_softening(call);
      const InputMaps upstream = read_shaped(
          call, {inputs.batch, inputs.pixels, inputs.channels / 2}, "a gradient for each feature");
      relative_features_backward(inputs, softening, upstream, call.output(shape_of(inputs)),
                                 read_threads(call));
    }};

}  // namespace
}  // namespace deepsphere

// Returns the lanes of the widest build that this processor can run. Ask the portable build.
extern "C" __attribute__((visibility("default"))) int deepsphere_supported_lanes() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f")) return 16;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 8;
#endif
  return 4;
}

// Registers the ops with a suffix to their names. Returns null, or what went wrong.
extern "C" __attribute__((visibility("default"))) const char* deepsphere_register(
    const char* tensorflow_library, const char* suffix) {
  namespace ds = deepsphere;
  try {
    ds::connect_to_tensorflow(tensorflow_library);
    ds::register_op<ds::kConvolve>(suffix);
    ds::register_op<ds::kConvolveBackward>(suffix);
    ds::register_op<ds::kTransform>(suffix);
    ds::register_op<ds::kRescale>(suffix);
    ds::register_op<ds::kRescaleBackward>(suffix);
    ds::register_op<ds::kMaxPool>(suffix);
    ds::register_op<ds::kMaxPoolBackward>(suffix);
    ds::register_op<ds::kRelativeFeatures>(suffix);
    ds::register_op<ds::kRelativeFeaturesBackward>(suffix);
    return nullptr;
  } catch (const std::exception& error) {
    static const std::string message = error.what();
    return message.c_str();
  }
}
