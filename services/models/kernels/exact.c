/*
 * The inner loops of exact counting. exact.ts documents each and holds its plain twin.
 * Lengths are checked here; rows, codes and key numbers are in range by the way that they are made.
 */
#include <string.h>

#include "calls.h"

#define STRIP 1024
#define MOST_RANGES (MOST_ARGUMENTS - 2)

VECTORISED static size_t select_rows(uint32_t *out, size_t rows, size_t ranges, const uint32_t *bounds,
                                     const uint32_t *const *columns) {
  size_t kept = 0;
  for (size_t first = 0; first < rows; first += STRIP) {
    size_t length = rows - first < STRIP ? rows - first : STRIP;
    uint32_t passes[STRIP], total = 0;
    for (size_t i = 0; i < length; i++) passes[i] = 1;
    for (size_t range = 0; range < ranges; range++) {
      const uint32_t *codes = columns[range] + first, start = bounds[2 * range], width = bounds[2 * range + 1];
      for (size_t i = 0; i < length; i++) passes[i] &= codes[i] - start < width;
    }
    for (size_t i = 0; i < length; i++) total += passes[i];
    if (total == length) {
      for (uint32_t i = 0; i < length; i++) out[kept + i] = (uint32_t)first + i;
      kept += length;
    } else if (total > 0) {
#pragma GCC unroll 8
      for (size_t i = 0; i < length; i++) {
        out[kept] = first + i;
        kept += passes[i];
      }
    }
  }
  return kept;
}

static napi_value call_select(napi_env env, napi_callback_info info) {
  Call call;
  size_t rows;
  const uint32_t *columns[MOST_RANGES];
  begin(&call, env, info, MOST_ARGUMENTS);
  size_t ranges = call.is_valid && call.count > 2 ? call.count - 2 : 0;
  uint32_t *out = array_at(&call, 0, napi_uint32_array, 0, &rows);
  const uint32_t *bounds = array_at(&call, 1, napi_uint32_array, 2 * ranges, NULL);
  for (size_t i = 0; i < ranges; i++) columns[i] = array_at(&call, 2 + i, napi_uint32_array, rows, NULL);
  return finish(&call, call.is_valid ? select_rows(out, rows, ranges, bounds, columns) : 0);
}

static napi_value call_count(napi_env env, napi_callback_info info) {
  Call call;
  size_t keys, length;
  begin(&call, env, info, 3);
  uint32_t *counts = array_at(&call, 0, napi_uint32_array, 1, &keys);
  const uint32_t *rows = array_at(&call, 1, napi_uint32_array, 0, &length);
  const uint32_t *of_row = array_at(&call, 2, napi_uint32_array, length, NULL);
  if (call.is_valid) {
    memset(counts, 0, keys * sizeof *counts);
#pragma GCC unroll 8
    for (size_t i = 0; i < length; i++) counts[of_row[rows[i]]]++;
  }
  return finish(&call, 0);
}

static napi_value call_spread(napi_env env, napi_callback_info info) {
  Call call;
  size_t length;
  begin(&call, env, info, 5);
  double *out = array_at(&call, 0, napi_float64_array, 0, &length);
  const uint32_t *rows = array_at(&call, 1, napi_uint32_array, length, NULL);
  const uint32_t *of_row = array_at(&call, 2, napi_uint32_array, length, NULL);
  const uint32_t *numbers = array_at(&call, 3, napi_uint32_array, 1, NULL);
  const double *sums = array_at(&call, 4, napi_float64_array, 1, NULL);
  if (call.is_valid) {
#pragma GCC unroll 8
    for (size_t i = 0; i < length; i++) out[i] = sums[numbers[of_row[rows[i]]]];
  }
  return finish(&call, 0);
}

NAPI_MODULE_INIT() {
  napi_property_descriptor properties[] = {
      {.utf8name = "name"},
      {.utf8name = "select", .method = call_select},
      {.utf8name = "count", .method = call_count},
      {.utf8name = "spread", .method = call_spread},
  };
  napi_create_string_utf8(env, INSTRUCTIONS, NAPI_AUTO_LENGTH, &properties[0].value);
  napi_define_properties(env, exports, sizeof properties / sizeof *properties, properties);
  return exports;
}
