/* The losses of network/batch.ts and their slope at each output. network/tfjs-loss.ts is the twin. */
#define LOSSES 3
#define SMOOTHING 0.05
#define TINY 1e-30
#define LARGEST_EXPONENT 60.0

typedef struct {
  float weight, is_relative, is_mean_absolute, spares_last;
} LossOptions;

typedef struct {
  LossOptions options;
  Sparse terms;
  float *targets;
  /* For each term: its error, and the slope of that for added and for subtracted values. */
  double *errors, *added_slopes, *subtracted_slopes;
} Loss;

typedef struct {
  int rows, has_sigmoid, has_exponential;
  float *outputs, *offsets, *gains;
  double *values, *value_slopes;
  /* The slope of the whole loss at each output. */
  float *slopes;
} Outputs;

/* Turns each row's output into its value (a selectivity), and notes the derivative of that. */
static void link_outputs(Outputs *out) {
  for (int row = 0; row < out->rows; row++) {
    double value = out->outputs[row], slope = out->gains[row];
    if (out->has_sigmoid) {
      value = 1 / (1 + exp(-value));
      slope *= value * (1 - value);
    }
    value = out->offsets[row] + out->gains[row] * value;
    if (out->has_exponential) {
      if (value > LARGEST_EXPONENT) slope = 0;
      value = exp(fmin(value, LARGEST_EXPONENT));
      slope *= value;
    }
    out->values[row] = value;
    out->value_slopes[row] = slope;
    out->slopes[row] = 0;
  }
}

/* Computes each term's error and its derivatives, and returns the loss before its weight. */
static double measure_terms(Loss *loss, const Outputs *out) {
  const Sparse *terms = &loss->terms;
  double total = 0;
  for (int term = 0; term < terms->rows; term++) {
    double added = TINY, subtracted = TINY + loss->targets[term];
    for (int entry = terms->starts[term]; entry < terms->starts[term + 1]; entry++) {
      double part = terms->values[entry] * out->values[terms->indexes[entry]];
      if (terms->values[entry] > 0) added += part;
      else subtracted -= part;
    }
    double error = loss->options.is_relative ? log(added / subtracted) : added - subtracted;
    loss->errors[term] = error;
    loss->added_slopes[term] = loss->options.is_relative ? 1 / added : 1;
    loss->subtracted_slopes[term] = loss->options.is_relative ? 1 / subtracted : 1;
    total += loss->options.is_mean_absolute ? sqrt(error * error + SMOOTHING * SMOOTHING) : error * error;
  }
  return loss->options.is_mean_absolute ? total / terms->rows : sqrt(total / terms->rows + 1e-12);
}

/* Returns the weighted loss and adds its slopes to the outputs'. */
static double apply_loss(Loss *loss, Outputs *out) {
  const Sparse *terms = &loss->terms;
  if (terms->rows == 0) return 0;
  double value = measure_terms(loss, out);
  for (int term = 0; term < terms->rows; term++) {
    double error = loss->errors[term], sum = 0;
    double size = loss->options.is_mean_absolute ? sqrt(error * error + SMOOTHING * SMOOTHING) : value;
    double slope = loss->options.weight * error / (size * terms->rows);
    for (int entry = terms->starts[term], end = terms->starts[term + 1]; entry < end; entry++) {
      int row = terms->indexes[entry];
      double factor = terms->values[entry];
      if (loss->options.spares_last && entry == end - 1 && sum < 0) break;
      sum += factor * out->values[row];
      double side = factor > 0 ? loss->added_slopes[term] : loss->subtracted_slopes[term];
      out->slopes[row] += slope * side * factor * out->value_slopes[row];
    }
  }
  return loss->options.weight * value;
}
