#include "dense.h"

#include <algorithm>
#include <numeric>

namespace deepsphere {
namespace {

// A block of the result stays in registers, beside one row of the right factor.
constexpr int kMaxBlockVectors = kRegisters == 32 ? 4 : 2;
constexpr int kMaxBlockRows = 8;

template <int Rows, int Vectors, bool Adds>
void multiply_block(const MatrixView& left, const Matrix& right, Matrix& result, Index first_row,
                    Index first_column) {
  const float* rows[Rows];
  Vector sums[Rows][Vectors];
  float* const block = result.row(first_row) + first_column;
  const Index stride = result.stride();
#pragma GCC unroll 8
  for (int i = 0; i < Rows; ++i) {
    // A block that reaches beyond the last row repeats it, into the result's padding.
    rows[i] = left.data + left.rows.values[std::min(first_row + i, left.rows.count - 1)];
#pragma GCC unroll 4
    for (Index v = 0; v < Vectors; ++v) {
      sums[i][v] = Adds ? load(block + i * stride + v * kLanes) : Vector{};
    }
  }
  const float* factors = right.row(0) + first_column;
#pragma GCC unroll 4
  for (Index j = 0; j < left.columns.count; ++j, factors += stride) {
    const Index column = left.columns.values[j];
#pragma GCC unroll 8
    for (int i = 0; i < Rows; ++i) {
#pragma GCC unroll 4
      for (Index v = 0; v < Vectors; ++v) {
        sums[i][v] += rows[i][column] * load(factors + v * kLanes);
      }
    }
  }
#pragma GCC unroll 8
  for (int i = 0; i < Rows; ++i) {
#pragma GCC unroll 4
    for (Index v = 0; v < Vectors; ++v) store(block + i * stride + v * kLanes, sums[i][v]);
  }
}

// Computes the result's columns from `first_column` on, in the widest blocks that fit.
template <bool Adds, int Vectors = kMaxBlockVectors>
void multiply_from(Index first_column, const MatrixView& left, const Matrix& right,
                   Matrix& result) {
  constexpr int kRows = Vectors == kMaxBlockVectors ? 6 : kMaxBlockRows;
  constexpr Index kWidth = Index{Vectors} * kLanes;
  for (; first_column + kWidth <= result.stride(); first_column += kWidth) {
    for (Index row = 0; row < left.rows.count; row += kRows) {
      multiply_block<kRows, Vectors, Adds>(left, right, result, row, first_column);
    }
  }
  if constexpr (Vectors > 1) multiply_from<Adds, Vectors - 1>(first_column, left, right, result);
}

}  // namespace

Matrix::Matrix(Index rows, Index columns)
    : stride_(round_up(columns, kLanes)),
      buffer_((rows + kMaxBlockRows) * stride_),
      row_offsets_(rows),
      column_offsets_(columns) {
  std::fill(row(0), row(rows + kMaxBlockRows), 0.0F);
  for (Index n = 0; n < rows; ++n) row_offsets_[n] = n * stride_;
  std::iota(column_offsets_.begin(), column_offsets_.end(), 0);
}

void multiply(const MatrixView& left, const Matrix& right, Matrix& result) {
  multiply_from<false>(0, left, right, result);
}

void multiply_add(const MatrixView& left, const Matrix& right, Matrix& result) {
  multiply_from<true>(0, left, right, result);
}

}  // namespace deepsphere
