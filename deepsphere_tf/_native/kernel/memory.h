// Views of tensors, and scratch memory.
#pragma once

#include <sys/mman.h>

#include <cstdint>
#include <memory>
#include <new>

#include "rows.h"

namespace deepsphere {

// A tensor of shape (batch, pixels, channels), which belongs to someone else.
template <class T>
struct MapsOf {
  T* data = nullptr;
  Index batch = 0, pixels = 0, channels = 0;

  T* at(Index example, Index pixel) const { return data + (example * pixels + pixel) * channels; }
  T& operator()(Index example, Index pixel, Index channel) const {
    return at(example, pixel)[channel];
  }
  EvenRows<T> rows_from(Index example, Index pixel) const { return {at(example, pixel), channels}; }
  Index size() const { return batch * pixels * channels; }
  bool empty() const { return size() == 0; }
};

using InputMaps = MapsOf<const float>;
using Maps = MapsOf<float>;

// Filling fresh memory costs a fault for each page, which can take longer than the arithmetic.
inline void prefer_huge_pages([[maybe_unused]] float* data, [[maybe_unused]] Index count) {
#if defined(MADV_HUGEPAGE)
  constexpr std::size_t kPage = 4096, kHugePage = 2U << 20U;
  void* start = data;
  std::size_t bytes = count * sizeof(float);
  if (bytes >= 2 * kHugePage && std::align(kPage, 1, start, bytes)) {
    madvise(start, bytes, MADV_HUGEPAGE);
  }
#endif
}

// Floats that start at a cache line, and have no initial values.
class Buffer {
 public:
  explicit Buffer(Index count)
      : data_(static_cast<float*>(operator new(count * sizeof(float), kAlignment))) {
    prefer_huge_pages(data_.get(), count);
  }

  float* data() const { return data_.get(); }

 private:
  static constexpr std::align_val_t kAlignment{64};
  struct Free {
    void operator()(float* data) const { operator delete(data, kAlignment); }
  };
  std::unique_ptr<float, Free> data_;
};

}  // namespace deepsphere
