#include "maps.h"

#include <algorithm>
#include <cmath>
#include <optional>
#include <vector>

#include "terms.h"

namespace deepsphere {
namespace {

constexpr Index kPixelsPerRun = 64;

Team team_for_pass(InputMaps maps, int threads) {
  return team_for(static_cast<double>(maps.size()), threads);
}

// Calls work(worker, example, begin, end) for short runs of pixels, which cover all examples.
template <class Work>
void for_each_run(Index batch, Index pixels, Team team, const Work& work) {
  const Index runs = divide_up(pixels, kPixelsPerRun);
  team.share(batch * runs, [&](int worker, Index first, Index last) {
    for (Index run = first; run < last; ++run) {
      const Index begin = run % runs * kPixelsPerRun;
      work(worker, run / runs, begin, std::min(begin + kPixelsPerRun, pixels));
    }
  });
}

// One vector of an example's channels under a `Scaling`.
struct ScaledChannels {
  Index count;
  Vector centre, scale, offset;

  ScaledChannels(const Scaling& scaling, Index example, Index first)
      : count(scaling.y.channels - first),
        centre(load_up_to(scaling.centre.at(example, 0) + first, count)),
        scale(load_up_to(scaling.scale.at(example, 0) + first, count)),
        offset(load_up_to(scaling.offset.at(example, 0) + first, count)) {}
};

Vector largest_child(InputMaps maps, Index example, Lists children, Index parent, Index channel) {
  const auto child = [&](Index n) {
    return load_up_to(maps.at(example, children.indices[n]) + channel, maps.channels - channel);
  };
  Vector largest = child(children.starts[parent]);
  for (Index n = children.starts[parent] + 1; n < children.starts[parent + 1]; ++n) {
    largest = maximum(largest, child(n));
  }
  return largest;
}

// The derivatives a and b of one probe and one spin, and their feature.
struct Probe {
  float a_real, a_imaginary, b_real, b_imaginary, scale, real, imaginary;

  Probe(const float* a, const float* b, float softening)
      : a_real(a[0]),
        a_imaginary(a[2]),
        b_real(b[0]),
        b_imaginary(b[2]),
        scale(2 / std::sqrt(a[0] * a[0] + a[2] * a[2] + b[0] * b[0] + b[2] * b[2] + softening)),
        real(scale * (a[0] * b[0] + a[2] * b[2])),
        imaginary(scale * (a[0] * b[2] - a[2] * b[0])) {}
};

// Calls work(offset into the features, offset of a, offset of b) for each probe and spin.
template <class Work>
void for_each_probe(InputMaps derivatives, int threads, const Work& work) {
  const Index half = derivatives.channels / 2;
  const auto run = [&](int /*worker*/, Index begin, Index end) {
    for (Index row = begin; row < end; ++row) {
      for (Index first = 0; first < half; first += 4) {
        for (Index c = first; c < first + 2; ++c) {
          work(row * half + c, 2 * row * half + c, (2 * row + 1) * half + c);
        }
      }
    }
  };
  team_for_pass(derivatives, threads).share(derivatives.batch * derivatives.pixels, run);
}

}  // namespace

void transform(const SparseMatrix& matrix, InputMaps inputs, Index input_parts, Maps outputs,
               Index output_parts, int threads) {
  const Team team = team_for(static_cast<double>(inputs.size() + outputs.size()), threads);
  const Schedule schedule(inputs.batch, {1, inputs.pixels, inputs.channels, input_parts}, team);
  const TermsShape shape{1, outputs.pixels, outputs.channels, output_parts};
  std::vector<std::optional<Terms>> results(team.size);
  schedule.run([&](const Group& group, Terms& terms) {
    std::optional<Terms>& result = results[group.team.first];
    if (!result) result.emplace(shape, schedule.group_size());
    terms.read(inputs, group);
    multiply(matrix, {terms.term(0), result->term(0), terms.width()}, group.team);
    result->write(outputs, group);
  });
}

void rescale(const Scaling& scaling, Maps outputs) {
  const InputMaps y = scaling.y;
  const bool rectifies = scaling.rectifies;
  const auto work = [&, y, outputs, rectifies](int /*worker*/, Index example, Index begin,
                                               Index end) {
    for (Index c = 0; c < y.channels; c += kLanes) {
      const auto [count, centre, scale, offset] = ScaledChannels(scaling, example, c);
      for (Index pixel = begin; pixel < end; ++pixel) {
        const Vector value =
            (load_up_to(y.at(example, pixel) + c, count) - centre) * scale + offset;
        store_up_to(outputs.at(example, pixel) + c, rectifies ? relu(value) : value, count);
      }
    }
  };
  for_each_run(y.batch, y.pixels, team_for_pass(y, scaling.threads), work);
}

void rescale_backward(const Scaling& scaling, InputMaps upstream, Maps y_gradient,
                      Maps scale_gradient, Maps offset_gradient) {
  const InputMaps y = scaling.y;
  const bool rectifies = scaling.rectifies;
  const Team team = team_for_pass(y, scaling.threads);
  const Index stride = round_up(y.channels, kLanes);
  // For each worker, the sums of each example and channel. A worker's examples are consecutive,
  // and only its first may also be an earlier worker's, so row (worker + example) is its own.
  std::vector<double> scale_sums((team.size + y.batch) * stride), offset_sums(scale_sums.size());
  std::vector<Index> example_of_row(team.size + y.batch, -1);
  const auto work = [&, y, upstream, y_gradient, rectifies](int worker, Index example, Index begin,
                                                            Index end) {
    example_of_row[worker + example] = example;
    for (Index c = 0; c < y.channels; c += kLanes) {
      const auto [count, centre, scale, offset] = ScaledChannels(scaling, example, c);
      Vector scale_sum{}, offset_sum{};
      for (Index pixel = begin; pixel < end; ++pixel) {
        const Vector centred = load_up_to(y.at(example, pixel) + c, count) - centre;
        Vector gradient = load_up_to(upstream.at(example, pixel) + c, count);
        if (rectifies) gradient = centred * scale + offset > 0 ? gradient : Vector{};
        scale_sum += gradient * centred;
        offset_sum += gradient;
        store_up_to(y_gradient.at(example, pixel) + c, gradient * scale, count);
      }
      for (int lane = 0; lane < kLanes; ++lane) {
        scale_sums[(worker + example) * stride + c + lane] += scale_sum[lane];
        offset_sums[(worker + example) * stride + c + lane] += offset_sum[lane];
      }
    }
  };
  for_each_run(y.batch, y.pixels, team, work);
  std::fill_n(scale_gradient.data, scale_gradient.size(), 0.0F);
  std::fill_n(offset_gradient.data, offset_gradient.size(), 0.0F);
  for (Index row = 0; row < team.size + y.batch; ++row) {
    for (Index c = 0; example_of_row[row] >= 0 && c < y.channels; ++c) {
      scale_gradient(example_of_row[row], 0, c) += static_cast<float>(scale_sums[row * stride + c]);
      offset_gradient(example_of_row[row], 0, c) +=
          static_cast<float>(offset_sums[row * stride + c]);
    }
  }
}

void max_pool(InputMaps inputs, Lists children, Maps outputs, int threads) {
  const auto work = [=](int /*worker*/, Index example, Index begin, Index end) {
    for (Index parent = begin; parent < end; ++parent) {
      for (Index c = 0; c < inputs.channels; c += kLanes) {
        const Vector largest = largest_child(inputs, example, children, parent, c);
        store_up_to(outputs.at(example, parent) + c, largest, inputs.channels - c);
      }
    }
  };
  for_each_run(inputs.batch, children.count, team_for_pass(inputs, threads), work);
}

void max_pool_backward(InputMaps inputs, Lists children, InputMaps upstream, Maps gradient,
                       int threads) {
  const auto work = [=](int /*worker*/, Index example, Index begin, Index end) {
    for (Index parent = begin; parent < end; ++parent) {
      for (Index c = 0; c < inputs.channels; c += kLanes) {
        const Index count = inputs.channels - c;
        const Vector largest = largest_child(inputs, example, children, parent, c);
        Vector unclaimed = load_up_to(upstream.at(example, parent) + c, count);
        for (Index n = children.starts[parent]; n < children.starts[parent + 1]; ++n) {
          const Index child = children.indices[n];
          const auto loses = load_up_to(inputs.at(example, child) + c, count) < largest;
          store_up_to(gradient.at(example, child) + c, loses ? Vector{} : unclaimed, count);
          unclaimed = loses ? unclaimed : Vector{};
        }
      }
    }
  };
  for_each_run(inputs.batch, children.count, team_for_pass(inputs, threads), work);
}

void relative_features(InputMaps derivatives, float softening, Maps features, int threads) {
  for_each_probe(derivatives, threads, [=](Index feature, Index a, Index b) {
    const Probe probe(derivatives.data + a, derivatives.data + b, softening);
    features.data[feature] = probe.real;
    features.data[feature + 2] = probe.imaginary;
  });
}

void relative_features_backward(InputMaps derivatives, float softening, InputMaps upstream,
                                Maps gradient, int threads) {
  for_each_probe(derivatives, threads, [=](Index feature, Index a, Index b) {
    const Probe p(derivatives.data + a, derivatives.data + b, softening);
    const float real = p.scale * upstream.data[feature];
    const float imaginary = p.scale * upstream.data[feature + 2];
    // The scale's derivative by any of the four numbers x is -x * scale^3 / 4.
    const float shrinkage = p.scale / 4 * (real * p.real + imaginary * p.imaginary);
    gradient.data[a] = real * p.b_real + imaginary * p.b_imaginary - shrinkage * p.a_real;
    gradient.data[a + 2] = real * p.b_imaginary - imaginary * p.b_real - shrinkage * p.a_imaginary;
    gradient.data[b] = real * p.a_real - imaginary * p.a_imaginary - shrinkage * p.b_real;
    gradient.data[b + 2] = real * p.a_imaginary + imaginary * p.a_real - shrinkage * p.b_imaginary;
  });
}

}  // namespace deepsphere
