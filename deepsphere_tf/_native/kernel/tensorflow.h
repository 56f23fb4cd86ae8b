// The little that the kernel needs of TensorFlow: defining an op, and reaching its tensors.
#pragma once

#include <array>
#include <cstdint>
#include <initializer_list>
#include <string>
#include <vector>

#include "memory.h"

namespace deepsphere {

// A tensor of int32, with one axis.
struct Integers {
  const std::int32_t* data;
  Index count;
};

// One run of an op. Its methods throw std::invalid_argument where a tensor does not fit.
class Call {
 public:
  Call(void* context, const std::vector<int>& attributes);
  ~Call();
  Call(const Call&) = delete;
  Call& operator=(const Call&) = delete;

  // Each of these returns the next one, in the order of the op's definition.
  int attribute() { return attributes_.at(attributes_read_++); }
  InputMaps floats();  // A tensor with fewer than three axes gets leading ones.
  Integers integers();
  // If `reusable_input` is not needed by any other op, the output may take over its memory.
  Maps output(std::array<Index, 3> shape, int reusable_input = -1);

  void fail(int code, const char* message);

 private:
  void* next_input();

  void* context_;
  void* status_;
  const std::vector<int>& attributes_;
  std::vector<void*> tensors_;
  int attributes_read_ = 0, inputs_read_ = 0, outputs_made_ = 0;
};

// Inputs and outputs are written as "name: type". Attributes are names of integers. Ops are
// constexpr, since loading a build must run none of its code: the processor may lack its vectors.
struct Op {
  const char* name;
  std::initializer_list<const char*> inputs, outputs, attributes;
  void (*compute)(Call&);
};

// Finds TensorFlow's functions in its library, which must be loaded already.
void connect_to_tensorflow(const char* library_path);

// For `register_op` below.
void* create_node(const Op& op, void* construction);
void register_op(const Op& op, const std::string& suffix, void* (*create)(void*));

// Defines an op and its CPU kernel, under its name with a suffix. The op is a template argument
// because TensorFlow's callbacks carry no data of ours.
template <const Op& TheOp>
void register_op(const std::string& suffix) {
  register_op(TheOp, suffix, [](void* construction) { return create_node(TheOp, construction); });
}

}  // namespace deepsphere
