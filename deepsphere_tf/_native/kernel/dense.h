// The dense matrix product.
#pragma once

#include <vector>

#include "memory.h"

namespace deepsphere {

// Offsets into an array, which belong to someone else.
struct Offsets {
  const Index* values;
  Index count;
};

// A matrix whose entry (i, j) is data[rows[i] + columns[j]]. So it can be any choice of pixels
// from all terms of a polynomial, or the transpose of that, without a copy.
struct MatrixView {
  const float* data;
  Offsets rows, columns;

  MatrixView transposed() const { return {data, columns, rows}; }
};

// A matrix that starts as zero. It is padded to whole vectors, and to whole blocks of rows.
class Matrix {
 public:
  Matrix(Index rows, Index columns);

  Index columns() const { return static_cast<Index>(column_offsets_.size()); }
  Index stride() const { return stride_; }
  float* row(Index n) const { return buffer_.data() + n * stride_; }
  EvenRows<float> rows(Index first_column = 0) const { return {row(0) + first_column, stride_}; }
  MatrixView first_rows(Index count) const {
    return {buffer_.data(), {row_offsets_.data(), count}, {column_offsets_.data(), columns()}};
  }

 private:
  Index stride_;
  Buffer buffer_;
  std::vector<Index> row_offsets_, column_offsets_;
};

// Sets the first rows of `result` to left * right. It may overwrite a few more.
void multiply(const MatrixView& left, const Matrix& right, Matrix& result);

// Adds left * right to `result`.
void multiply_add(const MatrixView& left, const Matrix& right, Matrix& result);

}  // namespace deepsphere
