/* The losses of network/batch.ts and their slope at each output. network/tfjs-loss.ts is the twin. */
#define LOSSES 3
#define SMOOTHING 0.05
#define TINY 1e-30
#define LARGEST_EXPONENT 60.0

typedef struct {
  float weight, is_relative, is_mean_absolute, spares_last, most_terms, least_value;
} LossOptions;

typedef struct {
  LossOptions options;
  Sparse terms;
  float *targets;
  /* Whether each term is part of the loss, and how many are. */
  bool *counts;
  int counted;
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

/* The q-error between a term's last row and the sum of its others. */
static double disagreement(const Loss *loss, const Outputs *out, int term) {
  const Sparse *terms = &loss->terms;
  double sum = 0, last = 0;
  for (int entry = terms->starts[term]; entry < terms->starts[term + 1]; entry++) {
    sum += last;
    last = terms->values[entry] * out->values[terms->indexes[entry]];
  }
  double ratio = fmax(sum, loss->options.least_value) / fmax(-last, loss->options.least_value);
  return fmax(ratio, 1 / ratio);
}

/* Marks the terms that count: all, or the `most_terms` that disagree most. Ties go to the earlier term. */
static void choose_terms(Loss *loss, const Outputs *out) {
  int rows = loss->terms.rows;
  bool keeps_all = !(loss->options.most_terms < rows);
  double *scores = loss->errors;
  for (int term = 0; !keeps_all && term < rows; term++) scores[term] = disagreement(loss, out, term);
  loss->counted = 0;
  for (int term = 0; term < rows; term++) {
    int ahead = 0;
    for (int other = 0; !keeps_all && other < rows; other++) {
      ahead += scores[other] > scores[term] || (scores[other] == scores[term] && other < term);
    }
    loss->counted += loss->counts[term] = keeps_all || ahead < loss->options.most_terms;
  }
}

/* Computes each term's error and its derivatives, and returns the loss before its weight. */
static double measure_terms(Loss *loss, const Outputs *out) {
  const Sparse *terms = &loss->terms;
  double total = 0;
  for (int term = 0; term < terms->rows; term++) {
    if (!loss->counts[term]) continue;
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
  return loss->options.is_mean_absolute ? total / loss->counted : sqrt(total / loss->counted + 1e-12);
}

/* Returns the weighted loss and adds its slopes to the outputs'. */
static double apply_loss(Loss *loss, Outputs *out) {
  const Sparse *terms = &loss->terms;
  choose_terms(loss, out);
  if (loss->counted == 0) return 0;
  double value = measure_terms(loss, out);
  for (int term = 0; term < terms->rows; term++) {
    if (!loss->counts[term]) continue;
    double error = loss->errors[term], sum = 0;
    double size = loss->options.is_mean_absolute ? sqrt(error * error + SMOOTHING * SMOOTHING) : value;
    double slope = loss->options.weight * error / (size * loss->counted);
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
