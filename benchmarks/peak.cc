// Prints the GFLOP/s of independent multiply-adds on all cores. benchmarks/kernel.py builds it.
#include <chrono>
#include <cstdio>
#include <thread>
#include <vector>

#include "../deepsphere_tf/_native/kernel/simd.h"

using deepsphere::Vector;

constexpr int kChains = 12, kSteps = 100'000'000;
volatile float factor = 0.5F, sink;

void multiply_and_add() {
  Vector sums[kChains];
  for (int n = 0; n < kChains; ++n) sums[n] = Vector{} + factor + static_cast<float>(n);
  const Vector half = Vector{} + factor;
  for (int step = 0; step < kSteps; ++step) {
#pragma GCC unroll 12
    for (Vector& sum : sums) sum = sum * half + half;
  }
  for (const Vector& sum : sums) sink = sum[0] + sum[deepsphere::kLanes - 1];
}

int main() {
  const auto start = std::chrono::steady_clock::now();
  std::vector<std::thread> threads(std::thread::hardware_concurrency());
  for (std::thread& thread : threads) thread = std::thread(multiply_and_add);
  for (std::thread& thread : threads) thread.join();
  const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - start;
  const double operations = 2.0 * deepsphere::kLanes * kChains * kSteps * threads.size();
  std::printf("%f\n", operations / seconds.count() / 1e9);
}
