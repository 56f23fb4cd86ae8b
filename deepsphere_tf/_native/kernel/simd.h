// Vectors of floats, as wide as the instruction set that this file is compiled for.
#pragma once

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include <cstdint>

namespace deepsphere {

using Index = std::int64_t;

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif

// GCC would ignore these attributes on `using`.
template <int Lanes>
struct VectorOf {
  // NOLINTBEGIN(modernize-use-using)
  typedef float Type __attribute__((vector_size(Lanes * sizeof(float))));
  typedef float Unaligned __attribute__((vector_size(Lanes * sizeof(float)), aligned(4)));
  // NOLINTEND(modernize-use-using)
};

template <>
struct VectorOf<1> {
  using Type = float;
  using Unaligned = float;
};

using Vector = VectorOf<kLanes>::Type;

constexpr Index divide_up(Index count, Index size) { return (count + size - 1) / size; }

constexpr Index round_up(Index count, Index size) { return divide_up(count, size) * size; }

template <int Lanes = kLanes>
typename VectorOf<Lanes>::Type load(const float* source) {
  return *reinterpret_cast<const typename VectorOf<Lanes>::Unaligned*>(source);
}

template <int Lanes = kLanes>
void store(float* target, typename VectorOf<Lanes>::Type vector) {
  *reinterpret_cast<typename VectorOf<Lanes>::Unaligned*>(target) = vector;
}

#if defined(__AVX2__) && !defined(__AVX512F__)
inline __m256i first_lanes(Index count) {
  return _mm256_cmpgt_epi32(_mm256_set1_epi32(static_cast<int>(count)),
                            _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
}
#endif

// Reads at most `count` floats, which must be at least one. Any further lanes are zero.
inline Vector load_up_to(const float* source, Index count) {
  if (count >= kLanes) return load(source);
#if defined(__AVX512F__)
  return _mm512_maskz_loadu_ps((1U << count) - 1, source);
#elif defined(__AVX2__)
  return _mm256_maskload_ps(source, first_lanes(count));
#else
  return Vector{source[0], count > 1 ? source[1] : 0, count > 2 ? source[2] : 0, 0};
#endif
}

// Writes at most `count` lanes, which must be at least one.
inline void store_up_to(float* target, Vector vector, Index count) {
  if (count >= kLanes) return store(target, vector);
#if defined(__AVX512F__)
  _mm512_mask_storeu_ps(target, (1U << count) - 1, vector);
#else
  // AVX2 has a masked store too, but it is slow on AMD's processors.
  for (int lane = 0; lane < kLanes - 1; ++lane) {
    if (lane < count) target[lane] = vector[lane];
  }
#endif
}

// Both functions keep NaN, so that a gap never turns into a plausible number.
inline Vector maximum(Vector first, Vector second) {
  return ((second > first) | (second != second)) ? second : first;
}

inline Vector relu(Vector values) { return values < 0 ? Vector{} : values; }

}  // namespace deepsphere
