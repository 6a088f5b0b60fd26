/*
 * The three kernels that a network needs, written once on vectors of LANES floats. neural-kernels.h includes this
 * file once for each instruction set. `width` is always a multiple of 64.
 */
typedef float NAME(vector) __attribute__((vector_size(LANES * 4), aligned(4), may_alias));
typedef int NAME(mask) __attribute__((vector_size(LANES * 4), aligned(4), may_alias));
#define Vector NAME(vector)
#define Mask NAME(mask)
#define AT(pointer) (*(Vector *)(pointer))
#define WHERE(condition, value) ((Vector)((condition) & (Mask)(value)))
#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)

/* Stores one vector of a product, after the operation that `finish` names. */
TARGET static inline void NAME(store)(float *out, Vector sum, Finish finish, const float *operand) {
  const Vector zero = {0};
  if (finish == ADD || finish == ADD_BIAS_RELU) sum += AT(finish == ADD ? out : operand);
  if (finish == ADD_BIAS_RELU) sum = WHERE(sum > zero, sum);
  if (finish == KEEP_WHERE_POSITIVE) sum = WHERE(AT(operand) > zero, sum);
  AT(out) = sum;
}

/* out[rows x width] = a[rows x depth] b[depth x width], with `a` read through strides. `rows` is a multiple of 4. */
TARGET static void NAME(multiply)(float *out, const float *a, size_t row_stride, size_t depth_stride, const float *b,
                                  int rows, int depth, size_t width, Finish finish, const float *operand) {
  for (size_t column = 0; column < width; column += TILE * LANES) {
    for (int row = 0; row < rows; row += 4) {
      Vector sums[4][TILE] = {0};
      const float *left = a + row * row_stride, *right = b + column;
      for (int k = 0; k < depth; k++, left += depth_stride, right += width) {
        EACH(i, 4) EACH(j, TILE) sums[i][j] += left[i * row_stride] * AT(right + j * LANES);
      }
      EACH(i, 4) EACH(j, TILE) {
        size_t across = column + j * LANES, at = (row + i) * width + across;
        NAME(store)(out + at, sums[i][j], finish, operand + (finish == KEEP_WHERE_POSITIVE ? at : across));
      }
    }
  }
}

/* Rows `first` to `end` of out = sparse x dense. */
TARGET static void NAME(gather)(float *out, const Sparse *sparse, int first, int end, const float *dense, size_t width,
                                Finish finish, const float *bias) {
  for (int row = first; row < end; row++) {
    for (size_t column = 0; column < width; column += SPAN * LANES) {
      Vector sums[SPAN] = {0};
      for (int entry = sparse->starts[row]; entry < sparse->starts[row + 1]; entry++) {
        const float *source = dense + sparse->indexes[entry] * width + column;
        EACH(j, SPAN) sums[j] += sparse->values[entry] * AT(source + j * LANES);
      }
      EACH(j, SPAN) NAME(store)(out + row * width + column + j * LANES, sums[j], finish, bias + column + j * LANES);
    }
  }
}

/* One step of Adam. A weight whose gradient is exactly zero is left alone, so unused features cost nothing. */
TARGET static void NAME(adam)(float *weights, float *means, float *squares, const float *gradients, size_t count,
                              float rate) {
  const Vector zero = {0};
  for (size_t i = 0; i < count; i += LANES) {
    Vector gradient = AT(gradients + i);
    Mask moves = gradient != zero;
    Vector mean = AT(means + i) + WHERE(moves, 0.1f * (gradient - AT(means + i)));
    Vector square = AT(squares + i) + WHERE(moves, 0.001f * (gradient * gradient - AT(squares + i)));
    Vector root = square;
    TAKE_ROOT(root);
    AT(means + i) = mean;
    AT(squares + i) = square;
    AT(weights + i) -= WHERE(moves, rate * mean / (root + 1e-8f));
  }
}

#undef Vector
#undef Mask
#undef AT
#undef WHERE
#undef EACH
#undef NAME
#undef TARGET
#undef LANES
#undef TILE
#undef SPAN
#undef TAKE_ROOT
