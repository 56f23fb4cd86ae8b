// Sharing work among threads, in a way that leaves the results independent of their timing.
#pragma once

#include <algorithm>
#include <functional>

#include "simd.h"

namespace deepsphere {

// Calls task(0) to task(count - 1) on up to `count` threads, of which the caller is one.
// Calls from several threads take turns. A task must not call this again.
void run_in_parallel(int count, const std::function<void(int)>& task);

// The workers first, first + 1, ... that share one piece of work. A worker is a fixed share of
// that work with its own scratch memory and its own partial sums, whichever thread runs it.
struct Team {
  int first = 0;
  int size = 1;

  // Calls work(worker, begin, end) for equal shares of the range from 0 to `count`.
  template <class Work>
  void share(Index count, const Work& work) const {
    const int shares = static_cast<int>(std::min<Index>(size, count));
    const auto run = [&](int n) { work(first + n, count * n / shares, count * (n + 1) / shares); };
    if (shares == 1) run(0);
    if (shares > 1) run_in_parallel(shares, run);
  }
};

// Returns a team of at most `threads`, small enough that each has work worth waking it for.
inline Team team_for(double operations, int threads) {
  constexpr double kMinOperations = 1e5;
  return {0, static_cast<int>(std::clamp<double>(operations / kMinOperations, 1, threads))};
}

}  // namespace deepsphere
