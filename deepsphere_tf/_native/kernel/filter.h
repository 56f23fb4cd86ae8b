// The graph convolution y = sum_k T_k(L) x W_k, with its moments, bias, ReLU and pooling.
//
// There are two ways to compute it. One expands x into the terms T_k(L) x and then mixes their
// channels. The other mixes first, and then sums the terms. The sparse products run on the input
// channels in the first and on the filters in the second, so the narrower side decides. L is
// symmetric, so each way is also the gradient of the other.
#pragma once

#include "tiles.h"

namespace deepsphere {

// A view of the weights (terms, channels, filters).
template <class T>
struct KernelOf {
  T* data;
  Index terms, channels, filters;
  Index channel_stride = filters, filter_stride = 1;

  T& operator()(Index k, Index channel, Index filter) const {
    return data[k * channels * filters + channel * channel_stride + filter * filter_stride];
  }
  KernelOf transposed() const {
    return {data, terms, filters, channels, filter_stride, channel_stride};
  }
};

using Kernel = KernelOf<const float>;

struct Convolution {
  InputMaps inputs;
  Kernel kernel;
  SparseMatrix laplacian;
  Index parts;     // 2 for a complex Laplacian, and else 1.
  Lists children;  // Of each parent, for max pooling. Without lists, nothing is pooled.
  int threads;

  Team team() const {
    const Index per_input = kernel.terms * (kernel.filters + kLanes);
    return team_for(static_cast<double>(inputs.size()) * static_cast<double>(per_input), threads);
  }
  TermsShape terms_of(Index channels) const {
    return {kernel.terms, inputs.pixels, channels, parts};
  }
};

// Each example's mean and variance of y over the pixels, as (batch, 1, filters). They are taken
// before the bias and the pooling. Both are empty if they are not wanted.
template <class T>
struct MomentsOf {
  MapsOf<T> mean, variance;
};

// Sets outputs = max_pool(y) + bias, with a ReLU if `rectifies` is set. The bias may be empty.
void convolve(const Convolution& convolution, InputMaps bias, bool rectifies, Maps outputs,
              MomentsOf<float> moments);

// The gradients for the results of `convolve`, and what is needed of those results.
struct Upstream {
  InputMaps gradient;  // For the outputs before the ReLU.
  MomentsOf<const float> moments_gradient;
  InputMaps mean;  // It is needed with moments.
  InputMaps y;     // It is needed with moments, unless it was pooled.
};

struct Gradients {
  Maps inputs;  // Empty if it is not wanted.
  KernelOf<float> kernel;
  Maps bias;
};

void convolve_backward(const Convolution& convolution, const Upstream& upstream,
                       const Gradients& gradients);

// Returns the weights as a matrix (terms * channels, filters), which follows expanded terms.
Matrix stacked(Kernel kernel);

// Returns the weights as a matrix (channels, terms * filters), which makes terms to be summed.
Matrix side_by_side(Kernel kernel);

}  // namespace deepsphere
