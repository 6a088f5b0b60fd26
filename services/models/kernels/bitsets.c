/* Operations on long bitsets, as a Node addon. Their twins are in neural/features/bitsets.ts. */
#include "calls.h"

VECTORISED static void and_words(int32_t *bits, const int32_t *other, size_t words, int32_t flip) {
  for (size_t word = 0; word < words; word++) bits[word] &= other[word] ^ flip;
}

VECTORISED static size_t count_bits(const uint32_t *bits, size_t words) {
  size_t count = 0;
  for (size_t word = 0; word < words; word++) count += __builtin_popcount(bits[word]);
  return count;
}

/* intersect(bits, other, flip): clears from `bits` what is not in `other`, or with a `flip` of -1, what is. */
static napi_value intersect(napi_env env, napi_callback_info info) {
  Call call;
  size_t words;
  int32_t flip = 0;
  begin(&call, env, info, 3);
  int32_t *bits = array_at(&call, 0, napi_int32_array, 0, &words);
  const int32_t *other = array_at(&call, 1, napi_int32_array, words, NULL);
  if (call.is_valid && call.count == 3) napi_get_value_int32(env, call.values[2], &flip);
  if (call.is_valid) and_words(bits, other, words, flip);
  return finish(&call, 0);
}

/* count(bits): the number of bits that are set. */
static napi_value count(napi_env env, napi_callback_info info) {
  Call call;
  size_t words;
  begin(&call, env, info, 1);
  const uint32_t *bits = array_at(&call, 0, napi_int32_array, 0, &words);
  return finish(&call, call.is_valid ? count_bits(bits, words) : 0);
}

NAPI_MODULE_INIT() {
  const napi_property_descriptor properties[] = {
      {.utf8name = "intersect", .method = intersect, .attributes = napi_default_jsproperty},
      {.utf8name = "count", .method = count, .attributes = napi_default_jsproperty},
  };
  napi_define_properties(env, exports, sizeof properties / sizeof *properties, properties);
  return exports;
}
