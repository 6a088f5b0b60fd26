/*
 * The synopsis's inner loops. synopsis.ts documents each and holds its plain twin.
 * Lengths are checked here; bucket numbers are checked once, when a model is loaded.
 */
#include <node_api.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

/* The loader picks the widest clone that the processor has. */
#if defined(__x86_64__) && defined(__GLIBC__)
#define VECTORISED __attribute__((target_clones("avx512f", "avx2", "default")))
#define INSTRUCTIONS (__builtin_cpu_supports("avx512f") ? "native (avx512)" : __builtin_cpu_supports("avx2") ? "native (avx2)" : "native")
#else
#define VECTORISED
#define INSTRUCTIONS "native"
#endif

enum { RANGE_FIELDS = 9, LANES = 16, CHUNK = 512, MOST_ARGUMENTS = 64 };

VECTORISED static double select_rows(size_t rows, float *restrict weights, const float *own, const float *unseen,
                                     const uint16_t *codes, const float *ranges, size_t range_count) {
  double sums[LANES] = {0}, sum = 0;
  for (size_t start = 0; start < rows; start += CHUNK) {
    size_t count = rows - start < CHUNK ? rows - start : CHUNK;
    float itself[CHUNK], others[CHUNK];
    for (size_t i = 0; i < count; i++) itself[i] = own[start + i], others[i] = unseen[start + i];
    for (const float *range = ranges; range < ranges + range_count * RANGE_FIELDS; range += RANGE_FIELDS) {
      const uint16_t *column = codes + (size_t)range[0] * rows + start;
      const int32_t first = range[1], last = range[2], a = range[3], b = range[4], c = range[5], d = range[6];
      const float head = range[7], tail = range[8];
      for (size_t i = 0; i < count; i++) {
        int32_t code = column[i];
        float share = code < b ? head : 1.0f, passes = (uint32_t)(code - first) < (uint32_t)(last - first) ? 1.0f : 0.0f;
        share = code >= c ? tail : share;
        share = (uint32_t)(code - a) < (uint32_t)(d - a) ? share : 0.0f;
        itself[i] *= passes;
        others[i] *= share;
      }
    }
    for (size_t i = 0; i < count; i++) weights[start + i] = itself[i] += others[i];
    for (; count % LANES; count++) itself[count] = 0;
    for (size_t i = 0; i < count; i += LANES)
      for (size_t lane = 0; lane < LANES; lane++) sums[lane] += itself[i + lane];
  }
  for (size_t lane = 0; lane < LANES; lane++) sum += sums[lane];
  return sum;
}

static void sum_by_bucket(size_t rows, double *restrict sums, const float *weights, const uint16_t *buckets,
                          size_t input_count, const double **messages, const uint16_t **input_buckets) {
  if (input_count == 0) {
#pragma GCC unroll 8
    for (size_t row = 0; row < rows; row++) sums[buckets[row]] += weights[row];
  } else if (input_count == 1) {
    const double *message = messages[0];
    const uint16_t *from = input_buckets[0];
#pragma GCC unroll 8
    for (size_t row = 0; row < rows; row++) sums[buckets[row]] += weights[row] * message[from[row]];
  } else {
    for (size_t row = 0; row < rows; row++) {
      double weight = weights[row];
      for (size_t i = 0; i < input_count; i++) weight *= messages[i][input_buckets[i][row]];
      sums[buckets[row]] += weight;
    }
  }
}

VECTORISED static void multiply_all(size_t count, double *product, const double *a, const double *b) {
  for (size_t i = 0; i < count; i++) product[i] = a[i] * b[i];
}

VECTORISED static double dot_all(size_t count, const double *a, const double *b, const double *c) {
  double sums[LANES] = {0}, sum = 0;
  size_t i = 0;
  for (; i + LANES <= count; i += LANES)
    for (size_t lane = 0; lane < LANES; lane++) sums[lane] += a[i + lane] * b[i + lane] * c[i + lane];
  for (; i < count; i++) sum += a[i] * b[i] * c[i];
  for (size_t lane = 0; lane < LANES; lane++) sum += sums[lane];
  return sum;
}

typedef struct {
  napi_env env;
  size_t count;
  napi_value values[MOST_ARGUMENTS];
  bool is_valid;
} Call;

static void begin(Call *call, napi_env env, napi_callback_info info, size_t most) {
  call->env = env;
  call->count = most;
  call->is_valid = napi_get_cb_info(env, info, &call->count, call->values, NULL, NULL) == napi_ok && call->count <= most;
}

/* The data of a typed array with at least `least` elements. */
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

static napi_value finish(Call *call, double number) {
  napi_value result = NULL;
  if (call->is_valid) napi_create_double(call->env, number, &result);
  else napi_throw_type_error(call->env, NULL, "A synopsis kernel was given the wrong arrays");
  return result;
}

static napi_value call_select(napi_env env, napi_callback_info info) {
  Call call;
  size_t rows, code_count;
  uint32_t range_count = 0;
  begin(&call, env, info, 6);
  napi_get_value_uint32(env, call.values[5], &range_count);
  float *weights = array_at(&call, 0, napi_float32_array, 0, &rows);
  const float *own = array_at(&call, 1, napi_float32_array, rows, NULL);
  const float *unseen = array_at(&call, 2, napi_float32_array, rows, NULL);
  const uint16_t *codes = array_at(&call, 3, napi_uint16_array, 0, &code_count);
  const float *ranges = array_at(&call, 4, napi_float32_array, (size_t)range_count * RANGE_FIELDS, NULL);
  for (size_t i = 0; call.is_valid && i < range_count; i++)
    call.is_valid = ranges[i * RANGE_FIELDS] >= 0 && (ranges[i * RANGE_FIELDS] + 1.0) * rows <= code_count;
  return finish(&call, call.is_valid ? select_rows(rows, weights, own, unseen, codes, ranges, range_count) : 0);
}

static napi_value call_aggregate(napi_env env, napi_callback_info info) {
  Call call;
  size_t size, rows, input_count = 0;
  const double *messages[MOST_ARGUMENTS / 2];
  const uint16_t *input_buckets[MOST_ARGUMENTS / 2];
  begin(&call, env, info, MOST_ARGUMENTS);
  double *sums = array_at(&call, 0, napi_float64_array, 1, &size);
  const double *per_key = array_at(&call, 1, napi_float64_array, size, NULL);
  const float *weights = array_at(&call, 2, napi_float32_array, 0, &rows);
  const uint16_t *buckets = array_at(&call, 3, napi_uint16_array, rows, NULL);
  for (size_t at = 4; call.is_valid && at < call.count; at += 2) {
    messages[input_count] = array_at(&call, at, napi_float64_array, 1, NULL);
    input_buckets[input_count++] = array_at(&call, at + 1, napi_uint16_array, rows, NULL);
  }
  if (call.is_valid) {
    memset(sums, 0, size * sizeof *sums);
    sum_by_bucket(rows, sums, weights, buckets, input_count, messages, input_buckets);
    multiply_all(size, sums, sums, per_key);
  }
  return finish(&call, 0);
}

static size_t three_vectors(Call *call, napi_env env, napi_callback_info info, double *vectors[3]) {
  size_t size = 0;
  begin(call, env, info, 3);
  for (size_t i = 0; i < 3; i++) vectors[i] = array_at(call, i, napi_float64_array, size, i == 0 ? &size : NULL);
  return call->is_valid ? size : 0;
}

static napi_value call_multiply(napi_env env, napi_callback_info info) {
  Call call;
  double *vectors[3];
  size_t size = three_vectors(&call, env, info, vectors);
  multiply_all(size, vectors[0], vectors[1], vectors[2]);
  return finish(&call, 0);
}

static napi_value call_dot(napi_env env, napi_callback_info info) {
  Call call;
  double *vectors[3];
  size_t size = three_vectors(&call, env, info, vectors);
  return finish(&call, dot_all(size, vectors[0], vectors[1], vectors[2]));
}

NAPI_MODULE_INIT() {
  napi_property_descriptor properties[] = {
      {.utf8name = "name"},
      {.utf8name = "select", .method = call_select},
      {.utf8name = "aggregate", .method = call_aggregate},
      {.utf8name = "multiply", .method = call_multiply},
      {.utf8name = "dot", .method = call_dot},
  };
  napi_create_string_utf8(env, INSTRUCTIONS, NAPI_AUTO_LENGTH, &properties[0].value);
  napi_define_properties(env, exports, sizeof properties / sizeof *properties, properties);
  return exports;
}
