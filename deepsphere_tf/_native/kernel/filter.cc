// The forward pass of the convolution.
#include "filter.h"

#include <algorithm>
#include <utility>
#include <vector>

namespace deepsphere {
namespace {

// Sums of values and of their squares, for each example of a group and each filter.
class MomentSums {
 public:
  MomentSums(Index examples, Index filters)
      : stride_(round_up(filters, kLanes)), sums_(examples * stride_), squares_(sums_.size()) {}

  // Within a tile, floats suffice for the differences from its first row, whatever the mean is.
  void add(Index example, const Matrix& y, Index rows) {
    for (Index f = 0; f < stride_; f += kLanes) {
      const Vector first = load(y.row(0) + f);
      Vector sum{}, square{};
      for (Index row = 1; row < rows; ++row) {
        const Vector difference = load(y.row(row) + f) - first;
        sum += difference;
        square += difference * difference;
      }
      for (int lane = 0; lane < kLanes; ++lane) {
        const double origin = first[lane], total = origin * static_cast<double>(rows) + sum[lane];
        sums_[example * stride_ + f + lane] += total;
        squares_[example * stride_ + f + lane] += square[lane] + origin * (total + sum[lane]);
      }
    }
  }

  // Adds one entry to the totals, and clears it for the next group.
  void move_to(double& sum, double& square, Index example, Index filter) {
    sum += std::exchange(sums_[example * stride_ + filter], 0);
    square += std::exchange(squares_[example * stride_ + filter], 0);
  }

 private:
  Index stride_;
  std::vector<double> sums_, squares_;
};

// One worker's matrices for a tile, and its sums.
struct Workspace {
  Matrix x, parts, y;
  MomentSums sums;
};

void write_moments(std::vector<Workspace>& workspaces, const Group& group, Index pixels,
                   MomentsOf<float> moments) {
  for (Index n = 0; n < group.size; ++n) {
    for (Index f = 0; f < moments.mean.channels; ++f) {
      double sum = 0, square = 0;
      for (int worker = 0; worker < group.team.size; ++worker) {
        workspaces[group.team.first + worker].sums.move_to(sum, square, n, f);
      }
      const double mean = sum / static_cast<double>(pixels);
      const double variance = square / static_cast<double>(pixels) - mean * mean;
      moments.mean(group.first + n, 0, f) = static_cast<float>(mean);
      moments.variance(group.first + n, 0, f) = static_cast<float>(std::max(variance, 0.0));
    }
  }
}

// Turns the first rows of y into the tile's outputs: it pools, adds the bias and rectifies.
void finish(Matrix& y, const Tile tile, const Matrix& biases, bool rectifies) {
  const Index stride = y.stride();
  for (Index f = 0; f < stride; f += kLanes) {
    const Vector bias = load(biases.row(0) + f);
    const EvenRows<float> rows = y.rows(f);
    for (Index output = 0; output < tile.outputs; ++output) {
      const Index first = tile.first_row_of(output), end = tile.first_row_of(output + 1);
      Vector value = load(rows[first]);
      for (Index child = first + 1; child < end; ++child) value = maximum(value, load(rows[child]));
      store(rows[output], rectifies ? relu(value + bias) : value + bias);
    }
  }
}

void copy_weights(Kernel kernel, Index k, Index channel, float* target) {
  if (kernel.filter_stride == 1) {
    std::copy_n(&kernel(k, channel, 0), kernel.filters, target);
    return;
  }
  for (Index f = 0; f < kernel.filters; ++f) target[f] = kernel(k, channel, f);
}

}  // namespace

Matrix stacked(Kernel kernel) {
  Matrix matrix(kernel.terms * kernel.channels, kernel.filters);
  for (Index k = 0; k < kernel.terms; ++k) {
    for (Index c = 0; c < kernel.channels; ++c) {
      copy_weights(kernel, k, c, matrix.row(k * kernel.channels + c));
    }
  }
  return matrix;
}

Matrix side_by_side(Kernel kernel) {
  Matrix matrix(kernel.channels, kernel.terms * kernel.filters);
  for (Index k = 0; k < kernel.terms; ++k) {
    for (Index c = 0; c < kernel.channels; ++c) {
      copy_weights(kernel, k, c, matrix.row(c) + k * kernel.filters);
    }
  }
  return matrix;
}

void convolve(const Convolution& convolution, InputMaps bias, bool rectifies, Maps outputs,
              MomentsOf<float> moments) {
  const InputMaps inputs = convolution.inputs;
  const Kernel kernel = convolution.kernel;
  const Tiling tiling(inputs.pixels, convolution.children);
  // The backward pass finds the largest child by expanding, and must get the same bits.
  const bool mixes_first = !tiling.pools() && kernel.filters < kernel.channels;
  const Matrix weights = mixes_first ? side_by_side(kernel) : stacked(kernel);
  const Matrix biases(1, kernel.filters);
  std::copy_n(bias.data, bias.size(), biases.row(0));

  const Team team = convolution.team();
  const Index narrower = mixes_first ? kernel.filters : kernel.channels;
  const Schedule schedule(inputs.batch, convolution.terms_of(narrower), team);
  const Index rows = tiling.max_rows(), mixed_rows = mixes_first ? rows : 0;
  std::vector<Workspace> workspaces;
  workspaces.reserve(team.size);
  for (int worker = 0; worker < team.size; ++worker) {
    workspaces.push_back({{mixed_rows, kernel.channels},
                          {mixed_rows, kernel.terms * kernel.filters},
                          {rows, kernel.filters},
                          {schedule.group_size(), kernel.filters}});
  }

  schedule.run([&](const Group& group, Terms& terms) {
    if (mixes_first) {
      tiling.for_each(group, terms, [&](int worker, const Tile& tile) {
        Workspace& space = workspaces[worker];
        read_tile(inputs, tile, space.x);
        multiply(space.x.first_rows(tile.rows()), weights, space.parts);
        set_terms(space.parts, kernel.terms, tile, terms);
      });
      terms.sum(convolution.laplacian, group.team);
    } else {
      terms.read(inputs, group);
      terms.expand(convolution.laplacian, group.team);
    }
    tiling.for_each(group, terms, [&](int worker, const Tile& tile) {
      Workspace& space = workspaces[worker];
      if (mixes_first) {
        join_rows(rows_in_term(0, tile, terms), space.y.rows(), tile.rows(), terms.numbers());
      } else {
        multiply(tile.terms, weights, space.y);
      }
      if (!moments.mean.empty()) space.sums.add(tile.example - group.first, space.y, tile.rows());
      finish(space.y, tile, biases, rectifies);
      write_tile(space.y, tile, outputs);
    });
    if (!moments.mean.empty()) write_moments(workspaces, group, inputs.pixels, moments);
  });
}

}  // namespace deepsphere
