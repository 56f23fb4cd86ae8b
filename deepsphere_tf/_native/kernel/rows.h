// Copying many short rows. The loop over the rows is the inner one, so that it has no branches.
#pragma once

#include <algorithm>
#include <type_traits>

#include "simd.h"

namespace deepsphere {

template <int Value>
using Constant = std::integral_constant<int, Value>;

// Calls work(width, first) for runs that cover 0 to `count`. Each width is a `Constant`.
template <int Width = 4 * kLanes, class Work>
void in_fixed_widths(Index count, const Work& work, Index first = 0) {
  for (; first + Width <= count; first += Width) work(Constant<Width>{}, first);
  if constexpr (Width > 1) in_fixed_widths<Width / 2>(count, work, first);
}

// Rows that lie evenly apart.
template <class T>
struct EvenRows {
  T* data;
  Index stride;
  T* operator[](Index row) const { return data + row * stride; }
};

// Rows that lie anywhere.
struct ListedRows {
  float* data;
  const Index* offsets;
  float* operator[](Index row) const { return data + offsets[row]; }
};

template <class Source, class Target>
void copy_rows(Source source, Target target, Index rows, Index columns) {
  in_fixed_widths(columns, [=](auto width, Index first) {
    constexpr int kWidth = width, kStep = std::min(kWidth, kLanes);
    for (Index row = 0; row < rows; ++row) {
      for (int n = 0; n < kWidth; n += kStep) {
        store<kStep>(target[row] + first + n, load<kStep>(source[row] + first + n));
      }
    }
  });
}

// A number may have 1, 2 or 4 parts. In a joined row they are adjacent, and in a split row each
// part of all numbers lies `stride` behind the one before.
struct Numbers {
  Index count, parts, stride;
};

template <int Parts, int Width>
void split(const float* __restrict joined, float* __restrict parts, Index stride) {
  for (int part = 0; part < Parts; ++part) {
    float values[Width];
    for (int n = 0; n < Width; ++n) values[n] = joined[n * Parts + part];
    std::copy_n(values, Width, parts + part * stride);
  }
}

template <int Parts, int Width>
void join(const float* __restrict parts, float* __restrict joined, Index stride) {
  for (int n = 0; n < Width; ++n) {
    for (int part = 0; part < Parts; ++part) joined[n * Parts + part] = parts[part * stride + n];
  }
}

// Calls work(parts, width, first), with two `Constant`s, for numbers of several parts.
template <class Work>
void in_fixed_parts(Numbers numbers, const Work& work) {
  in_fixed_widths<kLanes>(numbers.count, [=](auto width, Index first) {
    numbers.parts == 2 ? work(Constant<2>{}, width, first) : work(Constant<4>{}, width, first);
  });
}

template <class Source, class Target>
void split_rows(Source source, Target target, Index rows, Numbers numbers) {
  if (numbers.parts == 1) return copy_rows(source, target, rows, numbers.count);
  in_fixed_parts(numbers, [=](auto parts, auto width, Index first) {
    for (Index row = 0; row < rows; ++row) {
      split<parts, width>(source[row] + first * parts, target[row] + first, numbers.stride);
    }
  });
}

template <class Source, class Target>
void join_rows(Source source, Target target, Index rows, Numbers numbers) {
  if (numbers.parts == 1) return copy_rows(source, target, rows, numbers.count);
  in_fixed_parts(numbers, [=](auto parts, auto width, Index first) {
    for (Index row = 0; row < rows; ++row) {
      join<parts, width>(source[row] + first, target[row] + first * parts, numbers.stride);
    }
  });
}

}  // namespace deepsphere
