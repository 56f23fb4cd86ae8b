// Single passes over maps: a sparse product, a norm's scaling, max pooling, and directions.
#pragma once

#include "memory.h"
#include "sparse.h"

namespace deepsphere {

// Multiplies each channel of each example by a matrix. See `TermsShape` for the parts.
void transform(const SparseMatrix& matrix, InputMaps inputs, Index input_parts, Maps outputs,
               Index output_parts, int threads);

// The map (y - centre) * scale + offset, where the three are (batch, 1, channels).
struct Scaling {
  InputMaps y, centre, scale, offset;
  bool rectifies;  // Whether a ReLU follows.
  int threads;
};

void rescale(const Scaling& scaling, Maps outputs);

// `y_gradient` may be the memory of `upstream`.
void rescale_backward(const Scaling& scaling, InputMaps upstream, Maps y_gradient,
                      Maps scale_gradient, Maps offset_gradient);

void max_pool(InputMaps inputs, Lists children, Maps outputs, int threads);

// Each parent's gradient goes to the first of its largest children.
void max_pool_backward(InputMaps inputs, Lists children, InputMaps upstream, Maps gradient,
                       int threads);

// The first half of the channels holds derivatives a, and the second half derivatives b. Each run
// of four has the real parts for spins 1 and 2, and then the imaginary parts. The features are
// 2 conj(a) b / sqrt(|a|^2 + |b|^2 + softening), in the layout of a.
void relative_features(InputMaps derivatives, float softening, Maps features, int threads);

void relative_features_backward(InputMaps derivatives, float softening, InputMaps upstream,
                                Maps gradient, int threads);

}  // namespace deepsphere
