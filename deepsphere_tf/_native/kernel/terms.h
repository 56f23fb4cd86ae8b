// The terms of a polynomial, in scratch memory, for a group of examples at a time.
#pragma once

#include <functional>
#include <vector>

#include "dense.h"
#include "sparse.h"

namespace deepsphere {

// The examples first, first + 1, ... of a batch, and the team that works on them.
struct Group {
  Index first, size;
  Team team;
};

// Each channel of a map may be one of several `parts` of a number, such as the real and the
// imaginary part, which are adjacent channels. A sparse matrix has a block of rows for each part.
struct TermsShape {
  Index count, pixels, channels, parts;
};

// Maps in the layout of the sparse product. A row holds one part of one pixel, with the examples
// of a group side by side, so that even a single channel can fill a vector.
class Terms {
 public:
  Terms(TermsShape shape, Index max_examples);

  Index width() const { return width_; }
  float* term(Index k) const { return buffer_.data() + k * term_size_; }

  // Entry (pixel, k * channels + c) of an example in the group is
  // term(0)[row_offset(example, pixel) + column_offsets()[k * channels + c]].
  Index row_offset(Index example, Index pixel) const { return pixel * width_ + example * numbers_; }
  Offsets column_offsets() const { return {columns_.data(), shape_.count * shape_.channels}; }

  // How the channels of one pixel and one example lie in a term.
  Numbers numbers() const { return {numbers_, shape_.parts, shape_.pixels * width_}; }

  // These copy a group's maps into or out of term 0.
  void read(InputMaps maps, const Group& group);
  void write(Maps maps, const Group& group) const;

  // Sets each term k to T_k(matrix) times term 0, where T_k is the Chebyshev polynomial.
  void expand(const SparseMatrix& matrix, Team team);

  // Sets term 0 to the sum of T_k(matrix) times term k, by Clenshaw's recurrence.
  void sum(const SparseMatrix& matrix, Team team);

 private:
  // Calls work(example, first pixel, its rows in term 0, their count) for short runs of pixels.
  template <class Work>
  void for_each_run(const Group& group, const Work& work) const;

  TermsShape shape_;
  Index numbers_;  // Of one example in a row.
  Index width_, term_size_;
  Buffer buffer_;
  std::vector<Index> columns_;
};

// Divides a batch into groups, and the groups among workers.
class Schedule {
 public:
  Schedule(Index batch, TermsShape shape, Team team);

  Index group_size() const { return group_size_; }

  // Calls work(group, terms) for each group. Where there are groups enough, each worker takes its
  // own, which stay in its cache. Otherwise all workers share each group, and divide its pixels.
  void run(const std::function<void(const Group&, Terms&)>& work) const;

 private:
  Index batch_;
  TermsShape shape_;
  Team team_;
  Index group_size_;
};

}  // namespace deepsphere
