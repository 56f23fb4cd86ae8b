// Reading an op's inputs, with a check of every shape and index that the kernel relies on.
#pragma once

#include <algorithm>
#include <stdexcept>
#include <string>
#include <vector>

#include "sparse.h"
#include "tensorflow.h"

namespace deepsphere {

inline void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(std::string("The native kernel needs ") + what + ".");
}

template <class T>
std::array<Index, 3> shape_of(MapsOf<T> maps) {
  return {maps.batch, maps.pixels, maps.channels};
}

inline InputMaps read_maps(Call& call) {
  const InputMaps maps = call.floats();
  require(maps.pixels > 0 && maps.channels > 0, "maps with pixels and channels");
  return maps;
}

// Reads a tensor that must have a shape if it `is_used`, and is else ignored.
inline InputMaps read_shaped(Call& call, std::array<Index, 3> shape, const char* what,
                             bool is_used = true) {
  const InputMaps tensor = call.floats();
  require(!is_used || shape_of(tensor) == shape, what);
  return is_used ? tensor : InputMaps{};
}

inline Index read_parts(Call& call) {
  const int parts = call.attribute();
  require(parts == 1 || parts == 2 || parts == 4, "numbers of 1, 2 or 4 parts");
  return parts;
}

inline int read_threads(Call& call) { return std::clamp(call.attribute(), 1, 1024); }

// Reads the starts and then the indices of lists, each with at least `min_length` indices.
inline Lists read_lists(Call& call, Index index_limit, int min_length) {
  const Integers starts = call.integers(), indices = call.integers();
  require(starts.count > 0 && starts.data[0] == 0 && starts.data[starts.count - 1] == indices.count,
          "list starts that run from zero to the number of indices");
  unsigned faults = 0;  // These loops have no branch, so that the compiler can vectorise them.
  for (Index n = 1; n < starts.count; ++n) {
    faults |= static_cast<unsigned>(starts.data[n] < Index{starts.data[n - 1]} + min_length);
  }
  require(faults == 0, "list starts in rising order");
  std::uint32_t largest = 0;  // A negative index becomes a very large one.
  for (Index n = 0; n < indices.count; ++n) {
    largest = std::max(largest, static_cast<std::uint32_t>(indices.data[n]));
  }
  require(largest < std::min<Index>(index_limit, INT32_MAX), "indices within the maps");
  return {starts.count - 1, starts.data, indices.data};
}

inline SparseMatrix read_matrix(Call& call, Index columns) {
  const Lists rows = read_lists(call, columns, 0);
  const Index entries = rows.starts[rows.count];
  return {rows, read_shaped(call, {1, 1, entries}, "a value for each index of a matrix").data};
}

// Reads each parent's children. No parents at all stand for no pooling.
inline Lists read_children(Call& call, Index pixels) {
  const Lists children = read_lists(call, pixels, 1);
  if (children.count == 0) return children;
  require(children.starts[children.count] == pixels, "as many children as pixels");
  std::vector<char> has_parent(pixels);
  for (Index n = 0; n < pixels; ++n) has_parent[children.indices[n]] = 1;
  require(std::find(has_parent.begin(), has_parent.end(), 0) == has_parent.end(),
          "a parent for each pixel");
  return children;
}

}  // namespace deepsphere
