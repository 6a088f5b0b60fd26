/* The neural kinds' fast path, as a Node addon: a forward pass, and a training step that runs behind JavaScript. */
#include <node_api.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdlib.h>

#include "neural-kernels.h"
#include "neural-loss.h"
#include "neural-step.h"
#include "neural-batch.h"

#define MAX_THREADS 8

typedef struct {
  void *base;
  size_t size;
} Memory;

/* Threads see only memory that the handle owns, so JavaScript is free to reuse its arrays during a step. */
typedef struct {
  Network network;
  Memory parameters, optimizer, batch, arena;
  pthread_t threads[MAX_THREADS];
  int running_threads;
} Handle;

/* Returns at least `size` bytes: the old memory if it is large enough, else new and zeroed. NULL on failure. */
static void *reserve(Memory *memory, size_t size, size_t spare) {
  if (memory->base && size <= memory->size) return memory->base;
  free(memory->base);
  memory->size = size + spare + 64;
  if (posix_memalign(&memory->base, 64, memory->size)) return memory->base = NULL;
  return memset(memory->base, 0, memory->size);
}

/* Helps to run the current pass to its end, and joins its threads. */
static void complete(Handle *handle) {
  run_tasks(&handle->network);
  while (handle->running_threads > 0) pthread_join(handle->threads[--handle->running_threads], NULL);
}

static size_t weight_count(const Network *net) { return net->weight_rows * net->width; }

/* Frees a handle when JavaScript has dropped it. */
static void release(napi_env env, void *data, void *hint) {
  Handle *handle = data;
  int64_t total;
  complete(handle);
  napi_adjust_external_memory(env, -(int64_t)handle->parameters.size, &total);
  free(handle->parameters.base);
  free(handle->optimizer.base);
  free(handle->batch.base);
  free(handle->arena.base);
  free(handle);
}

static napi_value fail(napi_env env, const char *message) {
  napi_throw_error(env, NULL, message);
  return NULL;
}

/* The data of a typed array, or NULL if the value is not one of the wanted type. */
static void *array_of(napi_env env, napi_value value, napi_typedarray_type wanted, size_t *length) {
  napi_typedarray_type type;
  void *data = NULL;
  napi_status status = napi_get_typedarray_info(env, value, &type, length, &data, NULL, NULL);
  return status == napi_ok && type == wanted ? data : NULL;
}

static double number_of(napi_env env, napi_value value) {
  double number = 0;
  napi_get_value_double(env, value, &number);
  return number;
}

/* Reads four arguments. The first is a handle, whose step, if one is running, is completed. */
static Handle *handle_of(napi_env env, napi_callback_info info, napi_value *args) {
  size_t count = 4;
  void *handle = NULL;
  napi_get_cb_info(env, info, &count, args, NULL, NULL);
  if (napi_get_value_external(env, args[0], &handle) != napi_ok) return (Handle *)fail(env, "Not a network");
  complete(handle);
  return handle;
}

/* The twin of layoutOf in network/layout.ts. `shape` is: kernels, width, head layers, two links, features by set. */
static int lay_out(Network *net, const int32_t *shape, size_t length) {
  if (length < 6 || length > 5 + MAX_SETS || shape[0] < 0 || shape[0] >= usable_kernels()) return 0;
  if (shape[1] <= 0 || shape[1] % 64 || shape[2] < 0 || shape[2] > MAX_HEAD_LAYERS) return 0;
  size_t width = shape[1], at = 0;
  *net = (Network){.kernels = &KERNELS[shape[0]], .width = width, .head_layers = shape[2], .set_count = length - 5};
  net->out = (Outputs){.has_sigmoid = shape[3], .has_exponential = shape[4]};
  for (int i = 0; i < net->set_count; i++) {
    if (shape[5 + i] < 0) return 0;
    net->sets[i] = (Set){.features = shape[5 + i], .at = at};
    net->sets[i].second.at = at += (size_t)shape[5 + i] + 1;
    net->sets[i].projection.at = at += width + 1;
    at += width;
  }
  net->pooled_bias_at = at++;
  for (int i = 0; i < net->head_layers; i++, at += width + 1) net->head[i].at = at;
  net->output_at = at;
  net->weight_rows = at + 2;
  return 1;
}

/* create(shape, weights): returns a handle to a network with a copy of the weights. */
static napi_value create(napi_env env, napi_callback_info info) {
  size_t count = 2, length, weights_length;
  napi_value args[2], result;
  napi_get_cb_info(env, info, &count, args, NULL, NULL);
  int32_t *shape = array_of(env, args[0], napi_int32_array, &length);
  float *weights = array_of(env, args[1], napi_float32_array, &weights_length);
  Handle *handle = calloc(1, sizeof(Handle));
  if (!handle || !shape || !weights || !lay_out(&handle->network, shape, length) ||
      weights_length != weight_count(&handle->network) || !reserve(&handle->parameters, weights_length * 4, 0)) {
    free(handle);
    return fail(env, "The weights do not fit the network, or memory");
  }
  int64_t total;
  handle->network.weights = memcpy(handle->parameters.base, weights, weights_length * 4);
  napi_adjust_external_memory(env, handle->parameters.size, &total);
  napi_create_external(env, handle, release, NULL, &result);
  return result;
}

/* Copies and checks a packed batch, and prepares a pass over it. Throws and returns false on failure. */
static int load_batch(napi_env env, Handle *handle, napi_value packed, int trains) {
  Network *net = &handle->network;
  size_t count;
  int32_t *words = array_of(env, packed, napi_int32_array, &count);
  const char *problem = "Out of memory for a batch";
  if (words && reserve(&handle->batch, count * 4, count)) {
    Arena arena = {0};
    if (!read_batch(net, memcpy(handle->batch.base, words, count * 4), count, trains)) problem = "A damaged batch";
    else place_buffers(net, &arena, trains);
    if (arena.used && reserve(&handle->arena, arena.used, arena.used / 4)) {
      place_buffers(net, &(Arena){handle->arena.base, 0}, trains);
      net->next_task = net->finished_tasks = 0;
      return 1;
    }
  }
  net->task_count = 0;
  fail(env, problem);
  return 0;
}

/* forward(network, batch, outputs): writes each row's output. */
static napi_value forward(napi_env env, napi_callback_info info) {
  napi_value args[4];
  size_t length;
  Handle *handle = handle_of(env, info, args);
  if (!handle || !load_batch(env, handle, args[1], 0)) return NULL;
  complete(handle);
  float *outputs = array_of(env, args[2], napi_float32_array, &length);
  if (!outputs || length < (size_t)handle->network.out.rows) return fail(env, "No room for the outputs");
  memcpy(outputs, handle->network.out.outputs, handle->network.out.rows * sizeof(float));
  return NULL;
}

/* startStep(network, batch, rate, threads): starts a step. The caller is one of the threads, at its next call. */
static napi_value start_step(napi_env env, napi_callback_info info) {
  napi_value args[4];
  Handle *handle = handle_of(env, info, args);
  if (!handle) return NULL;
  Network *net = &handle->network;
  if (!(net->gradients = reserve(&handle->optimizer, weight_count(net) * 12, 0))) return fail(env, "Out of memory");
  net->means = net->gradients + weight_count(net);
  net->squares = net->means + weight_count(net);
  net->rate = number_of(env, args[2]);
  if (!load_batch(env, handle, args[1], 1)) return NULL;
  for (int i = 1; i < number_of(env, args[3]) && i < MAX_THREADS; i++) {
    if (!pthread_create(&handle->threads[handle->running_threads], NULL, run_tasks, net)) handle->running_threads++;
  }
  return NULL;
}

/* loss(network): the loss of the latest step. */
static napi_value last_loss(napi_env env, napi_callback_info info) {
  napi_value args[4], result = NULL;
  Handle *handle = handle_of(env, info, args);
  if (handle) napi_create_double(env, handle->network.loss, &result);
  return result;
}

/* Copies out the weights, or with a true third argument, each weight's latest gradient. */
static napi_value read_out(napi_env env, napi_callback_info info) {
  napi_value args[4];
  size_t length;
  bool wants_gradients = false;
  Handle *handle = handle_of(env, info, args);
  if (!handle) return NULL;
  napi_get_value_bool(env, args[2], &wants_gradients);
  float *out = array_of(env, args[1], napi_float32_array, &length);
  float *source = wants_gradients ? handle->network.gradients : handle->network.weights;
  if (!out || !source || length != weight_count(&handle->network)) return fail(env, "Nothing of that size to read");
  memcpy(out, source, length * sizeof(float));
  return NULL;
}

NAPI_MODULE_INIT() {
  napi_value names, name;
  napi_create_array(env, &names);
  for (int i = 0; i < usable_kernels(); i++) {
    napi_create_string_utf8(env, KERNELS[i].name, NAPI_AUTO_LENGTH, &name);
    napi_set_element(env, names, i, name);
  }
  const napi_property_descriptor properties[] = {
      {.utf8name = "instructionSets", .value = names}, {.utf8name = "create", .method = create},
      {.utf8name = "forward", .method = forward},      {.utf8name = "startStep", .method = start_step},
      {.utf8name = "loss", .method = last_loss},       {.utf8name = "read", .method = read_out},
  };
  napi_define_properties(env, exports, sizeof properties / sizeof *properties, properties);
  return exports;
}
