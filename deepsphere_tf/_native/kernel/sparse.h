// The sparse matrix product.
#pragma once

#include <cstdint>

#include "threads.h"

namespace deepsphere {

// Lists of indices, end to end. List n has indices[starts[n]] up to before indices[starts[n + 1]].
struct Lists {
  Index count = 0;
  const std::int32_t* starts = nullptr;
  const std::int32_t* indices = nullptr;
};

// A matrix in compressed sparse row (CSR) form.
struct SparseMatrix {
  Lists rows;
  const float* values = nullptr;
};

// result = factor * matrix * input + added - subtracted, for dense matrices with rows of `width`
// floats. The last two may be null, and `added` may be the result itself.
struct SparseProduct {
  const float* input;
  float* result;
  Index width;
  float factor = 1;
  const float* added = nullptr;
  const float* subtracted = nullptr;
};

// Returns the least width of at least `count` that a `SparseProduct` can have.
constexpr Index product_width(Index count) {
  return count == 1 ? 1 : round_up(count, count <= kLanes / 2 ? 4 : kLanes);
}

void multiply(const SparseMatrix& matrix, const SparseProduct& product, Team team);

}  // namespace deepsphere
