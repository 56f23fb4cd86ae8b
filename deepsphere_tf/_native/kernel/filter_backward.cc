// The backward pass of the convolution. It builds the terms again, so that none is ever stored.
#include <vector>

#include "filter.h"

namespace deepsphere {
namespace {

// One worker's matrices for a tile, and its shares of the gradients for the weights.
struct Workspace {
  Matrix y, y_gradient, x, x_gradient;
  Matrix kernel_gradient;
  std::vector<double> bias_gradient;
};

// Sets the gradient for a tile of y to that of the outputs. The first largest child gets it.
void route_gradient(InputMaps upstream, const Tile& tile, Workspace& space) {
  if (!tile.child_starts) return read_tile(upstream, tile, space.y_gradient);
  const Index stride = space.y.stride();
  const float* const y = space.y.row(0);
  float* const y_gradient = space.y_gradient.row(0);
  for (Index parent = 0; parent < tile.outputs; ++parent) {
    const float* const source = upstream.at(tile.example, tile.first_output + parent);
    const Index first = tile.first_row_of(parent), end = tile.first_row_of(parent + 1);
    for (Index f = 0; f < upstream.channels; f += kLanes) {
      Vector largest = load(y + first * stride + f);
      for (Index row = first + 1; row < end; ++row) {
        largest = maximum(largest, load(y + row * stride + f));
      }
      Vector unclaimed = load_up_to(source + f, upstream.channels - f);
      for (Index row = first; row < end; ++row) {
        const auto loses = load(y + row * stride + f) < largest;
        store(y_gradient + row * stride + f, loses ? Vector{} : unclaimed);
        unclaimed = loses ? unclaimed : Vector{};
      }
    }
  }
}

// Completes the gradient for a tile of y, and adds to that for the bias.
void add_moments_gradient(const Upstream& upstream, Index pixels, const Tile& tile,
                          Workspace& space) {
  const Index filters = space.y.columns(), stride = space.y.stride();
  const bool has_moments = !upstream.mean.empty();
  const float* const y = space.y.row(0);
  float* const y_gradient = space.y_gradient.row(0);
  for (Index f = 0; f < filters; f += kLanes) {
    const auto of_example = [&](InputMaps values) {
      return has_moments ? load_up_to(values.at(tile.example, 0) + f, filters - f) : Vector{};
    };
    const float share = 1 / static_cast<float>(pixels);
    const Vector mean = of_example(upstream.mean);
    const Vector intercept = share * of_example(upstream.moments_gradient.mean);
    const Vector slope = 2 * share * of_example(upstream.moments_gradient.variance);
    Vector total{};
    for (Index at = f, end = tile.rows() * stride; at < end; at += stride) {
      const Vector gradient = load(y_gradient + at);
      total += gradient;
      if (has_moments) store(y_gradient + at, gradient + intercept + slope * (load(y + at) - mean));
    }
    for (int lane = 0; lane < kLanes; ++lane) space.bias_gradient[f + lane] += total[lane];
  }
}

class Backward {
 public:
  Backward(const Convolution& convolution, const Upstream& upstream, const Gradients& gradients)
      : convolution_(convolution),
        kernel_(convolution.kernel),
        upstream_(upstream),
        gradients_(gradients),
        tiling_(convolution.inputs.pixels, convolution.children),
        team_(convolution.team()) {}

  // Expands the inputs, and sums the terms' gradients.
  void run_on_channels() {
    const bool needs_inputs = !gradients_.inputs.empty();
    const Index columns = kernel_.terms * kernel_.channels;
    const Matrix weights = tiling_.pools() ? stacked(kernel_) : Matrix(0, 0);
    const Matrix transposed = needs_inputs ? side_by_side(kernel_.transposed()) : Matrix(0, 0);
    make_workspaces(columns, kernel_.filters, columns);
    schedule(kernel_.channels).run([&](const Group& group, Terms& terms) {
      terms.read(convolution_.inputs, group);
      terms.expand(convolution_.laplacian, group.team);
      tiling_.for_each(group, terms, [&](int worker, const Tile& tile) {
        Workspace& space = workspaces_[worker];
        if (tiling_.pools()) multiply(tile.terms, weights, space.y);
        form_y_gradient(tile, space);
        multiply_add(tile.terms.transposed(), space.y_gradient, space.kernel_gradient);
        if (!needs_inputs) return;
        multiply(space.y_gradient.first_rows(tile.rows()), transposed, space.x_gradient);
        set_terms(space.x_gradient, kernel_.terms, tile, terms);  // The terms are used up.
      });
      if (!needs_inputs) return;
      terms.sum(convolution_.laplacian, group.team);
      terms.write(gradients_.inputs, group);
    });
    add_up(gradients_.kernel);
  }

  // Expands the gradient for y, whose terms give the gradients for both inputs and weights.
  void run_on_filters() {
    const Matrix transposed = stacked(kernel_.transposed());
    make_workspaces(kernel_.terms * kernel_.filters, kernel_.channels, kernel_.channels);
    schedule(kernel_.filters).run([&](const Group& group, Terms& terms) {
      tiling_.for_each(group, terms, [&](int worker, const Tile& tile) {
        form_y_gradient(tile, workspaces_[worker]);
        set_terms(workspaces_[worker].y_gradient, 1, tile, terms);
      });
      terms.expand(convolution_.laplacian, group.team);
      tiling_.for_each(group, terms, [&](int worker, const Tile& tile) {
        Workspace& space = workspaces_[worker];
        read_tile(convolution_.inputs, tile, space.x);
        multiply_add(tile.terms.transposed(), space.x, space.kernel_gradient);
        if (gradients_.inputs.empty()) return;
        multiply(tile.terms, transposed, space.x_gradient);
        write_tile(space.x_gradient, tile, gradients_.inputs);
      });
    });
    add_up(gradients_.kernel.transposed());
  }

 private:
  Schedule schedule(Index channels) const {
    return {convolution_.inputs.batch, convolution_.terms_of(channels), team_};
  }

  void make_workspaces(Index kernel_rows, Index kernel_columns, Index x_gradient_columns) {
    const Index rows = tiling_.max_rows();
    for (int worker = 0; worker < team_.size; ++worker) {
      workspaces_.push_back({{rows, kernel_.filters},
                             {rows, kernel_.filters},
                             {rows, kernel_.channels},
                             {rows, x_gradient_columns},
                             {kernel_rows, kernel_columns},
                             std::vector<double>(round_up(kernel_.filters, kLanes))});
    }
  }

  void form_y_gradient(const Tile& tile, Workspace& space) const {
    if (!upstream_.y.empty()) read_tile(upstream_.y, tile, space.y);
    route_gradient(upstream_.gradient, tile, space);
    add_moments_gradient(upstream_, convolution_.inputs.pixels, tile, space);
  }

  // Adds the workers' shares in a fixed order. Those of the kernel are laid out as by `stacked`.
  void add_up(KernelOf<float> kernel) const {
    for (Index k = 0; k < kernel.terms; ++k) {
      for (Index c = 0; c < kernel.channels; ++c) {
        const Index row = k * kernel.channels + c;
        float* const total = workspaces_[0].kernel_gradient.row(row);
        for (int worker = 1; worker < team_.size; ++worker) {
          const float* const share = workspaces_[worker].kernel_gradient.row(row);
          for (Index f = 0; f < kernel.filters; ++f) total[f] += share[f];
        }
        for (Index f = 0; f < kernel.filters; ++f) kernel(k, c, f) = total[f];
      }
    }
    for (Index f = 0; f < kernel_.filters; ++f) {
      double total = 0;
      for (const Workspace& space : workspaces_) total += space.bias_gradient[f];
      gradients_.bias.data[f] = static_cast<float>(total);
    }
  }

  const Convolution& convolution_;
  const Kernel kernel_;
  const Upstream& upstream_;
  const Gradients& gradients_;
  const Tiling tiling_;
  const Team team_;
  std::vector<Workspace> workspaces_;
};

}  // namespace

void convolve_backward(const Convolution& convolution, const Upstream& upstream,
                       const Gradients& gradients) {
  // On the channels, the gradient for the inputs takes a second round of sparse products.
  const Index cost_on_channels = convolution.kernel.channels * (gradients.inputs.empty() ? 1 : 2);
  Backward backward(convolution, upstream, gradients);
  if (convolution.children.count == 0 && convolution.kernel.filters <= cost_on_channels) {
    backward.run_on_filters();
  } else {
    backward.run_on_channels();
  }
}

}  // namespace deepsphere
