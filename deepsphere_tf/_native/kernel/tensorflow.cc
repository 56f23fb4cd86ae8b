// TensorFlow's C API is stable. Its functions are looked up when the kernel is loaded, so the
// build needs no TensorFlow, and one binary serves every version.
#include "tensorflow.h"

#include <dlfcn.h>

#include <map>
#include <memory>
#include <new>
#include <stdexcept>
#include <string_view>

namespace deepsphere {
namespace {

// From tensorflow/c/tf_status.h.
constexpr int kInvalidArgument = 3, kResourceExhausted = 8;

void* library = nullptr;

template <class Signature>
struct Function;

template <class Result, class... Arguments>
struct Function<Result(Arguments...)> {
  Result (*pointer)(Arguments...);

  explicit Function(const char* name)
      : pointer(reinterpret_cast<decltype(pointer)>(dlsym(library, name))) {
    if (!pointer) throw std::runtime_error(std::string("TensorFlow has no function ") + name);
  }
  Result operator()(Arguments... arguments) const { return pointer(arguments...); }
};

// From tensorflow/c/kernels.h, ops.h, tf_status.h and tf_tensor.h. Every handle is a void*.
struct Api {
  Function<void*()> new_status{"TF_NewStatus"};
  Function<void(void*)> delete_status{"TF_DeleteStatus"};
  Function<void(void*, int, const char*)> set_status{"TF_SetStatus"};
  Function<int(void*)> status_code{"TF_GetCode"};
  Function<const char*(void*)> status_message{"TF_Message"};

  Function<int(void*)> rank{"TF_NumDims"};
  Function<Index(void*, int)> dimension{"TF_Dim"};
  Function<void*(void*)> data{"TF_TensorData"};
  Function<void(void*)> delete_tensor{"TF_DeleteTensor"};

  Function<void(void*, int, void**, void*)> get_input{"TF_GetInput"};
  Function<void*(void*, const int*, int, int, const Index*, int, int*, void*)> make_output{
      "TF_ForwardInputOrAllocateOutput"};
  Function<void(void*, void*)> fail{"TF_OpKernelContext_Failure"};
  Function<void(void*, const char*, std::int32_t*, void*)> get_attribute{
      "TF_OpKernelConstruction_GetAttrInt32"};

  Function<void*(const char*)> new_op{"TF_NewOpDefinitionBuilder"};
  Function<void(void*, const char*)> add_input{"TF_OpDefinitionBuilderAddInput"};
  Function<void(void*, const char*)> add_output{"TF_OpDefinitionBuilderAddOutput"};
  Function<void(void*, const char*)> add_attribute{"TF_OpDefinitionBuilderAddAttr"};
  Function<void(void*, void (*)(void*, void*))> set_shape_function{
      "TF_OpDefinitionBuilderSetShapeInferenceFunction"};
  Function<void(void*, void*)> set_unknown_shape{"TF_ShapeInferenceContextSetUnknownShape"};
  Function<void(void*, void*)> register_op{"TF_RegisterOpDefinition"};
  Function<void*(const char*, const char*, void* (*)(void*), void (*)(void*, void*),
                 void (*)(void*))>
      new_kernel{"TF_NewKernelBuilder"};
  Function<void(const char*, void*, void*)> register_kernel{"TF_RegisterKernelBuilder"};
};

const Api* api = nullptr;  // `connect_to_tensorflow` sets it, before any op exists.

const Api& tf() { return *api; }

std::unique_ptr<void, void (*)(void*)> new_status() {
  return {tf().new_status(), tf().delete_status.pointer};
}

struct Node {
  const Op* op;
  std::vector<int> attributes;
};

void run_node(void* pointer, void* context) {
  const Node& node = *static_cast<Node*>(pointer);
  Call call(context, node.attributes);
  try {
    node.op->compute(call);
  } catch (const std::bad_alloc&) {
    call.fail(kResourceExhausted, "There is not enough memory for a graph convolution.");
  } catch (const std::exception& error) {
    call.fail(kInvalidArgument, error.what());
  }
}

void delete_node(void* pointer) { delete static_cast<Node*>(pointer); }

}  // namespace

Call::Call(void* context, const std::vector<int>& attributes)
    : context_(context), status_(tf().new_status()), attributes_(attributes) {}

Call::~Call() {
  for (void* tensor : tensors_) tf().delete_tensor(tensor);
  tf().delete_status(status_);
}

InputMaps Call::floats() {
  void* const tensor = next_input();
  const int rank = tf().rank(tensor);
  if (rank > 3) throw std::invalid_argument("An input has more than three axes.");
  std::array<Index, 3> shape{1, 1, 1};
  for (int axis = 0; axis < rank; ++axis) shape[3 - rank + axis] = tf().dimension(tensor, axis);
  return {static_cast<const float*>(tf().data(tensor)), shape[0], shape[1], shape[2]};
}

Integers Call::integers() {
  void* const tensor = next_input();
  if (tf().rank(tensor) != 1) throw std::invalid_argument("Indices must have one axis.");
  return {static_cast<const std::int32_t*>(tf().data(tensor)), tf().dimension(tensor, 0)};
}

Maps Call::output(std::array<Index, 3> shape, int reusable_input) {
  int reused = 0;
  void* const tensor = tf().make_output(context_, &reusable_input, reusable_input >= 0 ? 1 : 0,
                                        outputs_made_++, shape.data(), 3, &reused, status_);
  if (tf().status_code(status_) != 0) throw std::bad_alloc();
  tensors_.push_back(tensor);
  const Maps maps{static_cast<float*>(tf().data(tensor)), shape[0], shape[1], shape[2]};
  prefer_huge_pages(maps.data, maps.size());
  return maps;
}

void Call::fail(int code, const char* message) {
  tf().set_status(status_, code, message);
  tf().fail(context_, status_);
}

void* Call::next_input() {
  void* tensor = nullptr;
  tf().get_input(context_, inputs_read_++, &tensor, status_);
  if (tf().status_code(status_) != 0) throw std::invalid_argument(tf().status_message(status_));
  tensors_.push_back(tensor);
  return tensor;
}

void connect_to_tensorflow(const char* library_path) {
  library = dlopen(library_path, RTLD_NOW | RTLD_NOLOAD);
  if (!library) throw std::runtime_error(std::string(library_path) + " is not loaded");
  static const Api functions;
  api = &functions;
}

void* create_node(const Op& op, void* construction) {
  const auto status = new_status();
  auto* const node = new Node{&op, {}};
  for (const char* name : op.attributes) {
    tf().get_attribute(construction, name, &node->attributes.emplace_back(), status.get());
  }
  return node;
}

void register_op(const Op& op, const std::string& suffix, void* (*create)(void*)) {
  const std::string name = op.name + suffix;
  void* const builder = tf().new_op(name.c_str());
  for (const char* input : op.inputs) tf().add_input(builder, input);
  for (const char* output : op.outputs) tf().add_output(builder, output);
  for (const char* attribute : op.attributes) {
    tf().add_attribute(builder, (attribute + std::string(": int >= 0")).c_str());
  }
  tf().set_shape_function(builder, tf().set_unknown_shape.pointer);
  const auto status = new_status();
  tf().register_op(builder, status.get());
  void* const kernel = tf().new_kernel(name.c_str(), "CPU", create, run_node, delete_node);
  tf().register_kernel(name.c_str(), kernel, status.get());
  if (tf().status_code(status.get()) != 0)
    throw std::runtime_error(tf().status_message(status.get()));
}

}  // namespace deepsphere
