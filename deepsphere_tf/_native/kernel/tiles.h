// Runs of pixels that are short enough for their channels to stay in the fastest caches.
#pragma once

#include <algorithm>
#include <vector>

#include "terms.h"

namespace deepsphere {

// Some pixels of one example. With pooling, they are the children of consecutive parents.
struct Tile {
  Index example;       // In the batch.
  Index first_output;  // The first pixel, or with pooling the first parent.
  Index outputs;
  const std::int32_t* child_starts;  // For each parent and one more, or null without pooling.
  MatrixView terms;                  // A row for each pixel, with the channels of all terms.

  Index rows() const { return terms.rows.count; }
  Index first_row_of(Index output) const {
    return child_starts ? child_starts[output] - child_starts[0] : output;
  }
};

class Tiling {
 public:
  // `children` lists the pixels of each parent. It has no lists if nothing is pooled.
  Tiling(Index pixels, Lists children)
      : children_(children),
        outputs_(pools() ? children.count : pixels),
        outputs_per_tile_(pools() ? kRows / 4 : kRows) {
    for (Index first = 0; first < outputs_; first += outputs_per_tile_) {
      const Index end = std::min(first + outputs_per_tile_, outputs_);
      max_rows_ = std::max(max_rows_, start_of(end) - start_of(first));
    }
  }

  bool pools() const { return children_.count > 0; }
  Index max_rows() const { return max_rows_; }

  // Calls work(worker, tile) for each tile of each example in a group.
  template <class Work>
  void for_each(const Group& group, const Terms& terms, const Work& work) const {
    group.team.share(
        divide_up(outputs_, outputs_per_tile_), [&](int worker, Index begin, Index end) {
          std::vector<Index> offsets(max_rows_);
          for (Index number = begin; number < end; ++number) {
            const Index first = number * outputs_per_tile_;
            const Index outputs = std::min(outputs_per_tile_, outputs_ - first);
            const Index start = start_of(first), rows = start_of(first + outputs) - start;
            for (Index row = 0; row < rows; ++row) {
              offsets[row] =
                  terms.row_offset(0, pools() ? children_.indices[start + row] : start + row);
            }
            for (Index n = 0; n < group.size; ++n) {
              const MatrixView view{terms.term(0) + terms.row_offset(n, 0),
                                    {offsets.data(), rows},
                                    terms.column_offsets()};
              work(worker, Tile{group.first + n, first, outputs,
                                pools() ? children_.starts + first : nullptr, view});
            }
          }
        });
  }

 private:
  static constexpr Index kRows = 96;  // The dense product's blocks, of 6 or 8 rows, fill it.

  Index start_of(Index output) const { return pools() ? children_.starts[output] : output; }

  Lists children_;
  Index outputs_, outputs_per_tile_;
  Index max_rows_ = 0;
};

// Returns a tile's rows within term k.
inline ListedRows rows_in_term(Index k, const Tile& tile, const Terms& terms) {
  return {terms.term(k) + (tile.terms.data - terms.term(0)), tile.terms.rows.values};
}

// Sets a tile's rows of the first `count` terms to the columns of a matrix, term after term.
inline void set_terms(const Matrix& values, Index count, const Tile& tile, Terms& terms) {
  for (Index k = 0; k < count; ++k) {
    split_rows(values.rows(k * values.columns() / count), rows_in_term(k, tile, terms), tile.rows(),
               terms.numbers());
  }
}

// These copy a row for each of a tile's outputs, from or to a tensor.
inline void read_tile(InputMaps maps, const Tile& tile, Matrix& values) {
  copy_rows(maps.rows_from(tile.example, tile.first_output), values.rows(), tile.outputs,
            maps.channels);
}

inline void write_tile(const Matrix& values, const Tile& tile, Maps maps) {
  copy_rows(values.rows(), maps.rows_from(tile.example, tile.first_output), tile.outputs,
            maps.channels);
}

}  // namespace deepsphere
