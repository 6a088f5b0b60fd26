/*
 * The synopsis's inner loops. synopsis.ts documents each and holds its plain twin.
 * Lengths are checked here. Codes and bucket numbers are checked once, when a model is loaded, and row numbers
 * only ever come from these kernels or from a list of all a sample's rows.
 */
#include <string.h>

#include "calls.h"

enum { RANGE_FIELDS = 9, LANES = 16, CHUNK = 512 };

/* Smaller weights count as none, since denormal numbers would slow every later step. */
#define LEAST_WEIGHT 1e-30f

/* Choices between floats are made on their bits, which compilers turn into vector blends. */
typedef union {
  float number;
  int32_t bits;
} Word;

/* Weighs each row by how much of it passes the ranges, a cache-sized chunk at a time. Returns the sum. */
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

/* Scales each row's two shares by those of its code. */
static void filter_rows(size_t rows, float *restrict own, float *restrict unseen, const uint16_t *codes,
                        const float *own_by_code, const float *unseen_by_code) {
#pragma GCC unroll 4
  for (size_t row = 0; row < rows; row++) {
    own[row] *= own_by_code[codes[row]];
    unseen[row] *= unseen_by_code[codes[row]];
  }
}

/* Adds each listed row's weight to its bucket. Without `rows`, the list is of all the rows in order. */
static void sum_by_bucket(size_t count, double *restrict sums, const uint16_t *rows, const float *weights,
                          const uint16_t *buckets) {
  if (rows) {
#pragma GCC unroll 8
    for (size_t i = 0; i < count; i++) sums[buckets[rows[i]]] += weights[i];
  } else {
#pragma GCC unroll 8
    for (size_t i = 0; i < count; i++) sums[buckets[i]] += weights[i];
  }
}

/* Like sum_by_bucket for all the rows, each first scaled by the value of its bucket in another key. */
static void sum_weighed(size_t count, double *restrict sums, const float *weights, const uint16_t *buckets,
                        const uint16_t *input_buckets, const double *values) {
#pragma GCC unroll 8
  for (size_t row = 0; row < count; row++) sums[buckets[row]] += weights[row] * values[input_buckets[row]];
}

/* Scales each listed row by its bucket's value, and keeps the rows that still weigh something. Returns how many. */
static size_t weigh_rows(size_t count, uint16_t *restrict kept_rows, float *restrict kept_weights, const uint16_t *rows,
                         const float *weights, const uint16_t *buckets, const double *values) {
  size_t kept = 0;
#pragma GCC unroll 4
  for (size_t i = 0; i < count; i++) {
    uint16_t row = rows[i];
    float weight = weights[i] * (float)values[buckets[row]];
    /* Written whether kept or not, since a branch here would be mispredicted half the time. */
    kept_rows[kept] = row;
    kept_weights[kept] = weight;
    kept += weight > LEAST_WEIGHT;
  }
  return kept;
}

/* The sum of the weights, and of their squares. */
VECTORISED static void sum_weights(size_t count, double *totals, const float *weights) {
  double sums[LANES] = {0}, squares[LANES] = {0};
  size_t i = 0;
  for (; i + LANES <= count; i += LANES)
    for (size_t lane = 0; lane < LANES; lane++) {
      sums[lane] += weights[i + lane];
      squares[lane] += (double)weights[i + lane] * weights[i + lane];
    }
  for (; i < count; i++) {
    sums[0] += weights[i];
    squares[0] += (double)weights[i] * weights[i];
  }
  totals[0] = totals[1] = 0;
  for (size_t lane = 0; lane < LANES; lane++) {
    totals[0] += sums[lane];
    totals[1] += squares[lane];
  }
}

/* The sums of mass times the value, of squared mass times its square, and of the mass whose value is above zero. */
VECTORISED static void sum_moments(size_t count, double *totals, const double *mass, const double *squared_mass,
                                   const double *values) {
  enum { WIDTH = 4 };
  double sums[3][WIDTH] = {{0}};
  size_t i = 0;
  for (; i + WIDTH <= count; i += WIDTH)
    for (size_t lane = 0; lane < WIDTH; lane++) {
      double weight = mass[i + lane], value = values[i + lane];
      sums[0][lane] += weight * value;
      sums[1][lane] += squared_mass[i + lane] * value * value;
      sums[2][lane] += value > 0 ? weight : 0;
    }
  for (; i < count; i++) {
    sums[0][0] += mass[i] * values[i];
    sums[1][0] += squared_mass[i] * values[i] * values[i];
    sums[2][0] += values[i] > 0 ? mass[i] : 0;
  }
  for (size_t moment = 0; moment < 3; moment++)
    totals[moment] = sums[moment][0] + sums[moment][1] + sums[moment][2] + sums[moment][3];
}

VECTORISED static void multiply_all(size_t count, double *product, const double *a, const double *b) {
  for (size_t i = 0; i < count; i++) product[i] = a[i] * b[i];
}

/* The sum of a * b * c, in several lanes so that the additions overlap. */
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

static napi_value call_filter(napi_env env, napi_callback_info info) {
  Call call;
  size_t rows, codes_in_use;
  begin(&call, env, info, 5);
  float *own = array_at(&call, 0, napi_float32_array, 0, &rows);
  float *unseen = array_at(&call, 1, napi_float32_array, rows, NULL);
  const uint16_t *codes = array_at(&call, 2, napi_uint16_array, rows, NULL);
  const float *own_by_code = array_at(&call, 3, napi_float32_array, 1, &codes_in_use);
  const float *unseen_by_code = array_at(&call, 4, napi_float32_array, codes_in_use, NULL);
  if (call.is_valid) filter_rows(rows, own, unseen, codes, own_by_code, unseen_by_code);
  return finish(&call, 0);
}

static napi_value call_aggregate(napi_env env, napi_callback_info info) {
  Call call;
  size_t size, listed;
  uint32_t count = 0;
  begin(&call, env, info, 6);
  napi_get_value_uint32(env, call.values[4], &count);
  double *sums = array_at(&call, 0, napi_float64_array, 1, &size);
  const double *per_key = array_at(&call, 1, napi_float64_array, size, NULL);
  const uint16_t *rows = array_at(&call, 2, napi_uint16_array, 0, &listed);
  const float *weights = array_at(&call, 3, napi_float32_array, count, NULL);
  const uint16_t *buckets = array_at(&call, 5, napi_uint16_array, listed < count ? count : 0, NULL);
  if (call.is_valid) {
    memset(sums, 0, size * sizeof *sums);
    sum_by_bucket(count, sums, listed < count ? NULL : rows, weights, buckets);
    multiply_all(size, sums, sums, per_key);
  }
  return finish(&call, 0);
}

static napi_value call_forward(napi_env env, napi_callback_info info) {
  Call call;
  size_t size, rows;
  begin(&call, env, info, 6);
  double *sums = array_at(&call, 0, napi_float64_array, 1, &size);
  const double *per_key = array_at(&call, 1, napi_float64_array, size, NULL);
  const float *weights = array_at(&call, 2, napi_float32_array, 0, &rows);
  const uint16_t *buckets = array_at(&call, 3, napi_uint16_array, rows, NULL);
  const uint16_t *input_buckets = array_at(&call, 4, napi_uint16_array, rows, NULL);
  const double *values = array_at(&call, 5, napi_float64_array, 1, NULL);
  if (call.is_valid) {
    memset(sums, 0, size * sizeof *sums);
    sum_weighed(rows, sums, weights, buckets, input_buckets, values);
    multiply_all(size, sums, sums, per_key);
  }
  return finish(&call, 0);
}

static napi_value call_weigh(napi_env env, napi_callback_info info) {
  Call call;
  uint32_t count = 0;
  size_t kept = 0;
  begin(&call, env, info, 8);
  napi_get_value_uint32(env, call.values[5], &count);
  double *totals = array_at(&call, 0, napi_float64_array, 2, NULL);
  uint16_t *kept_rows = array_at(&call, 1, napi_uint16_array, count, NULL);
  float *kept_weights = array_at(&call, 2, napi_float32_array, count, NULL);
  const uint16_t *rows = array_at(&call, 3, napi_uint16_array, count, NULL);
  const float *weights = array_at(&call, 4, napi_float32_array, count, NULL);
  const uint16_t *buckets = array_at(&call, 6, napi_uint16_array, 0, NULL);
  const double *values = array_at(&call, 7, napi_float64_array, 0, NULL);
  if (call.is_valid) {
    kept = weigh_rows(count, kept_rows, kept_weights, rows, weights, buckets, values);
    sum_weights(kept, totals, kept_weights);
  }
  return finish(&call, kept);
}

static napi_value call_moments(napi_env env, napi_callback_info info) {
  Call call;
  size_t size;
  begin(&call, env, info, 4);
  double *totals = array_at(&call, 0, napi_float64_array, 3, NULL);
  const double *mass = array_at(&call, 1, napi_float64_array, 0, &size);
  const double *squared_mass = array_at(&call, 2, napi_float64_array, size, NULL);
  const double *values = array_at(&call, 3, napi_float64_array, size, NULL);
  if (call.is_valid) sum_moments(size, totals, mass, squared_mass, values);
  return finish(&call, 0);
}

/* Reads three arrays of one length, and returns that length; 0 if they are not valid. */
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
      {.utf8name = "filter", .method = call_filter},
      {.utf8name = "forward", .method = call_forward},
      {.utf8name = "weigh", .method = call_weigh},
      {.utf8name = "moments", .method = call_moments},
      {.utf8name = "aggregate", .method = call_aggregate},
      {.utf8name = "multiply", .method = call_multiply},
      {.utf8name = "dot", .method = call_dot},
  };
  napi_create_string_utf8(env, INSTRUCTIONS, NAPI_AUTO_LENGTH, &properties[0].value);
  napi_define_properties(env, exports, sizeof properties / sizeof *properties, properties);
  return exports;
}
