#include "sparse.h"

#include <algorithm>

namespace deepsphere {
namespace {

constexpr int kMaxVectors = 8;

// Computes `Vectors` vectors of each of `Rows` rows. Their sums advance together, since each step
// of one sum has to wait for the one before. `Width` is the product's, or 0 if that is not known.
template <int Lanes, int Vectors, int Rows, Index Width>
[[gnu::always_inline]] inline void multiply_block(const SparseMatrix& matrix,
                                                  const SparseProduct& product, Index first_row,
                                                  Index column) {
  using V = typename VectorOf<Lanes>::Type;
  const Index width = Width > 0 ? Width : product.width;
  const std::int32_t* const starts = matrix.rows.starts + first_row;
  V sums[Rows][Vectors] = {};
  const auto add = [&](int row, Index entry) __attribute__((always_inline)) {
    const float* const neighbour = product.input + column + matrix.rows.indices[entry] * width;
#pragma GCC unroll 8
    for (Index v = 0; v < Vectors; ++v) {
      sums[row][v] += matrix.values[entry] * load<Lanes>(neighbour + v * Lanes);
    }
  };
  Index shortest = starts[1] - starts[0];
  for (int row = 1; row < Rows; ++row) {
    shortest = std::min<Index>(shortest, starts[row + 1] - starts[row]);
  }
  for (Index n = 0; n < shortest; ++n) {
#pragma GCC unroll 4
    for (int row = 0; row < Rows; ++row) add(row, starts[row] + n);
  }
#pragma GCC unroll 4
  for (int row = 0; row < Rows; ++row) {
    for (Index entry = starts[row] + shortest; entry < starts[row + 1]; ++entry) add(row, entry);
#pragma GCC unroll 8
    for (Index v = 0; v < Vectors; ++v) {
      const Index at = (first_row + row) * width + column + v * Lanes;
      V value = product.factor * sums[row][v];
      if (product.added) value += load<Lanes>(product.added + at);
      if (product.subtracted) value -= load<Lanes>(product.subtracted + at);
      store<Lanes>(product.result + at, value);
    }
  }
}

// Inlined, it would run out of registers for its addresses.
template <int Lanes, int Vectors, Index Width = 0>
[[gnu::noinline]] void multiply_rows(const SparseMatrix matrix, const SparseProduct product,
                                     Index row, Index end, Index column) {
  constexpr int kRows = Vectors == 1 ? 4 : Vectors <= 4 ? 2 : 1;
  for (; row + kRows <= end; row += kRows) {
    multiply_block<Lanes, Vectors, kRows, Width>(matrix, product, row, column);
  }
  for (; row < end; ++row) multiply_block<Lanes, Vectors, 1, Width>(matrix, product, row, column);
}

// Computes the columns from `column` on, with as many vectors at a time as fit.
template <int Vectors = kMaxVectors>
void multiply_from(Index column, const SparseMatrix& matrix, const SparseProduct& product,
                   Index begin, Index end) {
  constexpr Index kWidth = Index{Vectors} * kLanes;
  if (product.width == kWidth) {
    return multiply_rows<kLanes, Vectors, kWidth>(matrix, product, begin, end, 0);
  }
  for (; column + kWidth <= product.width; column += kWidth) {
    multiply_rows<kLanes, Vectors>(matrix, product, begin, end, column);
  }
  if constexpr (Vectors > 1) multiply_from<Vectors - 1>(column, matrix, product, begin, end);
}

}  // namespace

void multiply(const SparseMatrix& matrix, const SparseProduct& product, Team team) {
  team.share(matrix.rows.count, [&](int /*worker*/, Index begin, Index end) {
    if (product.width >= kLanes) {
      multiply_from(0, matrix, product, begin, end);
    } else if (product.width == kLanes / 2) {
      multiply_rows<kLanes / 2, 1, kLanes / 2>(matrix, product, begin, end, 0);
    } else if (product.width == 4) {
      multiply_rows<4, 1, 4>(matrix, product, begin, end, 0);
    } else {
      multiply_rows<1, 1, 1>(matrix, product, begin, end, 0);
    }
  });
}

}  // namespace deepsphere
