// A pool of threads. TensorFlow's C API does not lend its own.
#include "threads.h"

#include <atomic>
#include <cfenv>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>
#include <thread>

namespace deepsphere {
namespace {

// The next job mostly follows at once, and waking a thread that sleeps takes about as long as this.
constexpr std::chrono::microseconds kSpinTime{200};

template <class Condition>
void spin_until(const Condition& condition) {
  const auto deadline = std::chrono::steady_clock::now() + kSpinTime;
  while (!condition() && std::chrono::steady_clock::now() < deadline) std::this_thread::yield();
}

// Tasks that any thread may claim. A thread that comes late finds none left.
class Job {
 public:
  Job(int count, const std::function<void(int)>& task) : count_(count), task_(task) {
    std::fegetenv(&environment_);
  }

  void help() {
    for (int n = claimed_++; n < count_; n = claimed_++) {
      std::fesetenv(&environment_);  // All threads must treat subnormal numbers alike.
      std::exception_ptr error;
      try {
        task_(n);
      } catch (...) {
        error = std::current_exception();
      }
      const std::scoped_lock lock(mutex_);
      if (error) error_ = error;
      if (++finished_ == count_) all_finished_.notify_one();
    }
  }

  void wait() {
    const auto is_finished = [this] { return finished_ == count_; };
    spin_until(is_finished);
    std::unique_lock lock(mutex_);
    all_finished_.wait(lock, is_finished);
    if (error_) std::rethrow_exception(error_);
  }

 private:
  const int count_;
  const std::function<void(int)>& task_;
  std::fenv_t environment_{};
  std::atomic<int> claimed_{0}, finished_{0};
  std::mutex mutex_;
  std::condition_variable all_finished_;
  std::exception_ptr error_;
};

class Pool {
 public:
  void run(int count, const std::function<void(int)>& task) {
    const std::scoped_lock turn(turn_);
    for (; threads_ < count - 1; ++threads_) std::thread([this] { serve(); }).detach();
    const auto job = std::make_shared<Job>(count, task);
    {
      const std::scoped_lock lock(mutex_);
      job_ = job;
      ++jobs_posted_;
    }
    for (int helper = 1; helper < count; ++helper) job_posted_.notify_one();
    job->help();
    job->wait();
  }

 private:
  [[noreturn]] void serve() {
    for (Index jobs_seen = 0;;) {
      const auto has_news = [&] { return jobs_posted_ != jobs_seen; };
      spin_until(has_news);
      std::unique_lock lock(mutex_);
      job_posted_.wait(lock, has_news);
      jobs_seen = jobs_posted_;
      const std::shared_ptr<Job> job = job_;
      lock.unlock();
      job->help();
    }
  }

  std::mutex turn_;  // Held by the caller whose job is running. It guards `threads_`.
  int threads_ = 0;
  std::mutex mutex_;  // Guards `job_`.
  std::condition_variable job_posted_;
  std::shared_ptr<Job> job_;
  std::atomic<Index> jobs_posted_{0};
};

}  // namespace

void run_in_parallel(int count, const std::function<void(int)>& task) {
  static Pool* const pool = new Pool;  // Never deleted, since its threads run until the exit.
  pool->run(count, task);
}

}  // namespace deepsphere
