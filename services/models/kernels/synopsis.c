/*
 * The synopsis's inner loops. synopsis.ts documents each and holds its plain twin.
 * Lengths are checked here; bucket numbers are checked once, when a model is loaded.
 */
#include <string.h>

#include "calls.h"

enum { RANGE_FIELDS = 9, LANES = 16, CHUNK = 512 };

/* Choices between floats are made on their bits, which compilers turn into vector blends. */
typedef union {
  float number;
  int32_t bits;
} Word;

VECTORISED static double select_rows(size_t rows, float *restrict weights, const float *own, const float *unseen,
                                     const uint16_t *codes, const float *ranges, size_t range_count) {
  const Word one = {1};
  double sums[LANES] = {0}, sum = 0;
  _Alignas(64) float ones[CHUNK];
  for (size_t i = 0; i < CHUNK; i++) ones[i] = 1;
  for (size_t start = 0; start < rows; start += CHUNK) {
    size_t count = rows - start < CHUNK ? rows - start : CHUNK;
    _Alignas(64) float itself[CHUNK], others[CHUNK];
    const float *own_so_far = own ? own + start : ones, *unseen_so_far = unseen + start;
    for (const float *range = ranges; range < ranges + range_count * RANGE_FIELDS; range += RANGE_FIELDS) {
      const uint16_t *column = codes + (size_t)range[0] * rows + start;
      const int32_t first = range[1], last = range[2], a = range[3], b = range[4], c = range[5], d = range[6];
      const Word head = {range[7]}, tail = {range[8]};
#pragma GCC ivdep
      for (size_t i = 0; i < count; i++) {
        int32_t code = column[i];
        Word share = one, passing = {own_so_far[i]};
        share.bits = code < b ? head.bits : share.bits;
        share.bits = code >= c ? tail.bits : share.bits;
        share.bits &= -((uint32_t)(code - a) < (uint32_t)(d - a));
        passing.bits &= -((uint32_t)(code - first) < (uint32_t)(last - first));
        itself[i] = passing.number;
        others[i] = unseen_so_far[i] * share.number;
      }
      own_so_far = itself;
      unseen_so_far = others;
    }
    float *out = weights + start;
    size_t i;
    for (i = 0; i < count; i++) out[i] = own_so_far[i] + unseen_so_far[i];
    for (i = 0; i + LANES <= count; i += LANES)
      for (size_t lane = 0; lane < LANES; lane++) sums[lane] += out[i + lane];
    for (; i < count; i++) sum += out[i];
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

static napi_value call_select(napi_env env, napi_callback_info info) {
  Call call;
  size_t rows, own_count, code_count;
  uint32_t range_count = 0;
  begin(&call, env, info, 6);
  napi_get_value_uint32(env, call.values[5], &range_count);
  float *weights = array_at(&call, 0, napi_float32_array, 0, &rows);
  const float *own = array_at(&call, 1, napi_float32_array, 0, &own_count);
  if (own_count < rows) own = NULL;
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
