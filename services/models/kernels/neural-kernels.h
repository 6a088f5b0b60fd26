/* Builds neural-simd.h for each instruction set, and picks one when the program runs. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Compressed rows: row r holds entries starts[r] to starts[r + 1]. */
typedef struct {
  int rows;
  int32_t *starts, *indexes;
  float *values;
} Sparse;

/* What happens to a product on its way to memory. */
typedef enum { ASSIGN, ADD, ADD_BIAS_RELU, KEEP_WHERE_POSITIVE } Finish;

#define NAME(name) name##_baseline
#define TARGET
#define LANES 4
#define TILE 2
#define SPAN 8
#define TAKE_ROOT(v) EACH(lane, LANES) v[lane] = sqrtf(v[lane])
#include "neural-simd.h"

#ifdef __x86_64__
#include <immintrin.h>

#define NAME(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 8
#define TILE 2
#define SPAN 8
#define TAKE_ROOT(v) v = _mm256_sqrt_ps(v)
#include "neural-simd.h"

#define NAME(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx512dq")))
#define LANES 16
#define TILE 4
#define SPAN 4
#define TAKE_ROOT(v) v = _mm512_sqrt_ps(v)
#include "neural-simd.h"
#endif

typedef struct {
  const char *name;
  __typeof__(multiply_baseline) *multiply;
  __typeof__(gather_baseline) *gather;
  __typeof__(adam_baseline) *adam;
} Kernels;

/* Each needs all that the ones before it need. */
static const Kernels KERNELS[] = {
    {"baseline", multiply_baseline, gather_baseline, adam_baseline},
#ifdef __x86_64__
    {"avx2", multiply_avx2, gather_avx2, adam_avx2},
    {"avx512", multiply_avx512, gather_avx512, adam_avx512},
#endif
};

/* How many entries of KERNELS this processor can run. */
static int usable_kernels(void) {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 3 : 2;
  }
#endif
  return 1;
}

/* Transposes into `to`, which has room for `columns` + 2 starts. Entries keep their order, so sums repeat. */
static void transpose_sparse(Sparse *to, const Sparse *from, int columns) {
  int32_t *next = to->starts + 1;
  to->rows = columns;
  memset(to->starts, 0, (columns + 2) * sizeof(int32_t));
  for (int entry = 0; entry < from->starts[from->rows]; entry++) next[from->indexes[entry] + 1]++;
  for (int column = 0; column < columns; column++) next[column + 1] += next[column];
  for (int row = 0; row < from->rows; row++) {
    for (int entry = from->starts[row]; entry < from->starts[row + 1]; entry++) {
      int at = next[from->indexes[entry]]++;
      to->indexes[at] = row;
      to->values[at] = from->values[entry];
    }
  }
}

/* Transposes a square matrix, in bands of rows that stay in the cache. */
static void transpose_square(float *restrict to, const float *restrict from, size_t width) {
  for (size_t band = 0; band < width; band += 16) {
    for (size_t column = 0; column < width; column++) {
      for (size_t row = band; row < band + 16; row++) to[column * width + row] = from[row * width + column];
    }
  }
}
