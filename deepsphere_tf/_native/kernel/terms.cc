#include "terms.h"

#include <algorithm>

namespace deepsphere {
namespace {

constexpr Index kWantedWidth = 16;                // A cache line.
constexpr Index kMaxScratchOfWorker = 4U << 20U;  // Floats. Beyond it, workers share one scratch.
constexpr Index kPixelsPerRun = 32;

// Terms that lay a multiple of 4 KB apart would compete for the same places in the cache.
constexpr Index kPaddingOfTerm = 80;

// Returns how many examples fill the wanted width, or twice as many if that needs less padding.
Index group_size_for(Index batch, TermsShape shape) {
  const Index numbers = shape.channels / shape.parts, fitting = kWantedWidth / numbers;
  const bool doubles = product_width(2 * fitting * numbers) < 2 * product_width(fitting * numbers);
  return std::max<Index>(1, std::min(batch, doubles ? 2 * fitting : fitting));
}

}  // namespace

Terms::Terms(TermsShape shape, Index max_examples)
    : shape_(shape),
      numbers_(shape.channels / shape.parts),
      width_(product_width(max_examples * numbers_)),
      term_size_(round_up(shape.parts * shape.pixels * width_, kLanes) + kPaddingOfTerm),
      buffer_(shape.count * term_size_) {
  for (Index k = 0; k < shape.count; ++k) {
    for (Index c = 0; c < shape.channels; ++c) {
      const Index part = c % shape.parts, number = c / shape.parts;
      columns_.push_back(k * term_size_ + part * shape.pixels * width_ + number);
    }
  }
}

template <class Work>
void Terms::for_each_run(const Group& group, const Work& work) const {
  group.team.share(shape_.pixels, [&](int /*worker*/, Index begin, Index end) {
    for (Index pixel = begin; pixel < end; pixel += kPixelsPerRun) {
      for (Index n = 0; n < group.size; ++n) {
        const EvenRows<float> rows{term(0) + row_offset(n, pixel), width_};
        work(group.first + n, pixel, rows, std::min(kPixelsPerRun, end - pixel));
      }
    }
  });
}

void Terms::read(InputMaps maps, const Group& group) {
  for_each_run(group, [&](Index example, Index pixel, EvenRows<float> rows, Index count) {
    split_rows(maps.rows_from(example, pixel), rows, count, numbers());
  });
}

void Terms::write(Maps maps, const Group& group) const {
  for_each_run(group, [&](Index example, Index pixel, EvenRows<float> rows, Index count) {
    join_rows(rows, maps.rows_from(example, pixel), count, numbers());
  });
}

void Terms::expand(const SparseMatrix& matrix, Team team) {
  for (Index k = 1; k < shape_.count; ++k) {
    const float* const before_last = k > 1 ? term(k - 2) : nullptr;
    multiply(matrix, {term(k - 1), term(k), width_, k > 1 ? 2.0F : 1.0F, nullptr, before_last},
             team);
  }
}

void Terms::sum(const SparseMatrix& matrix, Team team) {
  for (Index k = shape_.count - 2; k >= 0; --k) {
    const float* const after_next = k + 2 < shape_.count ? term(k + 2) : nullptr;
    multiply(matrix, {term(k + 1), term(k), width_, k > 0 ? 2.0F : 1.0F, term(k), after_next},
             team);
  }
}

Schedule::Schedule(Index batch, TermsShape shape, Team team)
    : batch_(batch), shape_(shape), team_(team), group_size_(group_size_for(batch, shape)) {}

void Schedule::run(const std::function<void(const Group&, Terms&)>& work) const {
  const Index groups = divide_up(batch_, group_size_);
  const auto run_groups = [&](Team team, Index begin, Index end) {
    Terms terms(shape_, group_size_);
    for (Index first = begin * group_size_; first < end * group_size_; first += group_size_) {
      work({first, std::min(group_size_, batch_ - first), team}, terms);
    }
  };
  const Index scratch = shape_.count * shape_.pixels * shape_.channels * group_size_;
  const Index unshared = scratch <= kMaxScratchOfWorker ? groups - groups % team_.size : 0;
  team_.share(unshared,
              [&](int worker, Index begin, Index end) { run_groups({worker, 1}, begin, end); });
  if (unshared < groups) run_groups(team_, unshared, groups);
}

}  // namespace deepsphere
