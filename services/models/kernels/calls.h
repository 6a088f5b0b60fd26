/* What kernels share: the choice of instructions, and the checking of their arguments. */
#include <node_api.h>
#include <stdbool.h>
#include <stdint.h>

#define MOST_ARGUMENTS 64

/* The loader picks the widest clone that the processor has. */
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v4", "avx2", "default")))
#define INSTRUCTIONS \
  (__builtin_cpu_supports("x86-64-v4") ? "native (avx512)" : __builtin_cpu_supports("avx2") ? "native (avx2)" : "native")
#elif defined(__x86_64__) && defined(__GLIBC__)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#define INSTRUCTIONS (__builtin_cpu_supports("avx2") ? "native (avx2)" : "native")
#else
#define VECTORISED
#define INSTRUCTIONS "native"
#endif

typedef struct {
  napi_env env;
  size_t count;
  napi_value values[MOST_ARGUMENTS];
  bool is_valid;
} Call;

/* Reads the arguments of a call from JavaScript, which may have at most `most`. */
static void begin(Call *call, napi_env env, napi_callback_info info, size_t most) {
  call->env = env;
  call->count = most;
  call->is_valid = napi_get_cb_info(env, info, &call->count, call->values, NULL, NULL) == napi_ok && call->count <= most;
}

/* The data of argument `index`. The call becomes invalid unless that is a `type` array of `least` or more. */
static void *array_at(Call *call, size_t index, napi_typedarray_type type, size_t least, size_t *length) {
  napi_typedarray_type found;
  size_t size = 0;
  void *data = NULL;
  call->is_valid = call->is_valid && index < call->count &&
                   napi_get_typedarray_info(call->env, call->values[index], &found, &size, &data, NULL, NULL) == napi_ok &&
                   found == type && size >= least;
  if (length) *length = size;
  return data;
}

/* Returns `number` to JavaScript, or throws if an argument was invalid. */
static napi_value finish(Call *call, double number) {
  napi_value result = NULL;
  if (call->is_valid) napi_create_double(call->env, number, &result);
  else napi_throw_type_error(call->env, NULL, "A kernel was given the wrong arrays");
  return result;
}
