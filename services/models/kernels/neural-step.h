/*
 * The network of network/layout.ts, forward and backward, as a list of tasks. Each task writes memory that no other
 * task of its phase touches, in a fixed order, so the result is the same for any number of threads.
 */
#include <sched.h>
#include <stdatomic.h>

#define MAX_SETS 3
#define MAX_HEAD_LAYERS 4
#define CHUNK 64
#define FEATURES_PER_TASK 256

/* A dense layer. `at` is its first row of weights; its bias, if any, follows them. */
typedef struct {
  size_t at;
  int rows;
  float *inputs, *output_slopes, *transposed;
} Dense;

typedef struct {
  int features;
  size_t at;
  Sparse elements, pool, elements_by_feature, pool_by_element;
  Dense second, projection;
  float *embeddings, *first_slopes;
} Set;

typedef struct Network Network;
typedef struct {
  void (*run)(Network *, void *subject, int first);
  void *subject;
  int first, waits_for;
} Task;

struct Network {
  const Kernels *kernels;
  size_t width, weight_rows, pooled_bias_at, output_at;
  int set_count, head_layers;
  float *weights, *gradients, *means, *squares, rate;
  Set sets[MAX_SETS];
  Dense head[MAX_HEAD_LAYERS];
  /* The pooled layer, then each head layer. */
  float *activations[MAX_HEAD_LAYERS + 1], *slopes[MAX_HEAD_LAYERS + 1];
  Outputs out;
  Loss losses[LOSSES];
  double loss;
  Task *tasks;
  int task_count, phase_start;
  atomic_int next_task, finished_tasks;
};

#define ROW(array, row) ((array) + (size_t)(row) * net->width)

static int chunk_end(int first, int count) { return first + CHUNK < count ? first + CHUNK : count; }

/* Buffers are padded, so the rows that round a chunk up to 4 exist; nothing reads their results. */
static void multiply_chunk(Network *net, float *out, const float *in, const float *matrix, int first, int end,
                           Finish finish, const float *operand) {
  net->kernels->multiply(ROW(out, first), ROW(in, first), net->width, 1, matrix, (end - first + 3) & ~3, net->width,
                         net->width, finish, operand);
}

/* Applies a dense layer to rows `first` to `end` of its inputs. */
static void dense_forward(Network *net, const Dense *layer, float *out, int first, int end, Finish finish) {
  const float *matrix = ROW(net->weights, layer->at);
  multiply_chunk(net, out, layer->inputs, matrix, first, end, finish, ROW(matrix, net->width));
}

/* Carries gradients from a dense layer's outputs back through the ReLU before it. */
static void dense_backward(Network *net, const Dense *layer, float *input_slopes, int first, int end) {
  multiply_chunk(net, input_slopes, layer->output_slopes, layer->transposed, first, end, KEEP_WHERE_POSITIVE,
                 ROW(layer->inputs, first));
}

/* Task: passes a chunk of a set's elements through its two layers and the projection. */
static void embed(Network *net, void *subject, int first) {
  Set *set = subject;
  int end = chunk_end(first, set->elements.rows);
  const float *matrix = ROW(net->weights, set->at);
  net->kernels->gather(set->second.inputs, &set->elements, first, end, matrix, net->width, ADD_BIAS_RELU,
                       ROW(matrix, set->features));
  dense_forward(net, &set->second, set->projection.inputs, first, end, ADD_BIAS_RELU);
  dense_forward(net, &set->projection, set->embeddings, first, end, ASSIGN);
}

/* Task: pools the embeddings of a chunk of rows, and passes them through the head to their outputs. */
static void predict(Network *net, void *unused, int first) {
  int end = chunk_end(first, net->out.rows);
  const float *bias = ROW(net->weights, net->pooled_bias_at), *output = ROW(net->weights, net->output_at);
  float *restrict pooled = net->activations[0];
  for (int row = first; row < end; row++) memcpy(ROW(pooled, row), bias, net->width * sizeof(float));
  for (Set *set = net->sets; set < net->sets + net->set_count; set++) {
    net->kernels->gather(pooled, &set->pool, first, end, set->embeddings, net->width, ADD, bias);
  }
  for (size_t i = first * net->width; i < end * net->width; i++) pooled[i] = pooled[i] > 0 ? pooled[i] : 0;
  for (int layer = 0; layer < net->head_layers; layer++) {
    dense_forward(net, &net->head[layer], net->activations[layer + 1], first, end, ADD_BIAS_RELU);
  }
  for (int row = first; row < end; row++) {
    const float *last = ROW(net->activations[net->head_layers], row);
    float sums[16] = {0}, total = output[net->width];
    for (size_t i = 0; i < net->width; i += 16) {
      for (int lane = 0; lane < 16; lane++) sums[lane] += last[i + lane] * output[i + lane];
    }
    for (int lane = 0; lane < 16; lane++) total += sums[lane];
    net->out.outputs[row] = total;
  }
}

/* Task: transposes a layer's weights for the backward pass. */
static void transpose_layer(Network *net, void *subject, int unused) {
  Dense *layer = subject;
  transpose_square(layer->transposed, ROW(net->weights, layer->at), net->width);
}

/* Task: transposes a set's sparse inputs and weights for the backward pass. */
static void transpose_set(Network *net, void *subject, int unused) {
  Set *set = subject;
  transpose_sparse(&set->elements_by_feature, &set->elements, set->features);
  transpose_sparse(&set->pool_by_element, &set->pool, set->elements.rows);
  transpose_layer(net, &set->second, 0);
  transpose_layer(net, &set->projection, 0);
}

/* Task: computes the total loss and its gradient at each output. */
static void measure(Network *net, void *unused, int first) {
  link_outputs(&net->out);
  net->loss = 0;
  for (int i = 0; i < LOSSES; i++) net->loss += apply_loss(&net->losses[i], &net->out);
}

/* Task: carries the gradients of a chunk of rows back through the head to the pooled layer. */
static void predict_backward(Network *net, void *unused, int first) {
  int end = chunk_end(first, net->out.rows);
  const float *restrict output = ROW(net->weights, net->output_at);
  for (int row = first; row < end; row++) {
    const float *restrict last = ROW(net->activations[net->head_layers], row), slope = net->out.slopes[row];
    float *restrict slopes = ROW(net->slopes[net->head_layers], row);
    for (size_t i = 0; i < net->width; i++) slopes[i] = (last[i] > 0 ? slope : 0) * output[i];
  }
  for (int layer = net->head_layers - 1; layer >= 0; layer--) {
    dense_backward(net, &net->head[layer], net->slopes[layer], first, end);
  }
}

/* Task: carries gradients from the pooled layer back to the first layer of a chunk of a set's elements. */
static void embed_backward(Network *net, void *subject, int first) {
  Set *set = subject;
  int end = chunk_end(first, set->elements.rows);
  net->kernels->gather(set->projection.output_slopes, &set->pool_by_element, first, end, net->slopes[0], net->width,
                       ASSIGN, net->weights);
  dense_backward(net, &set->projection, set->second.output_slopes, first, end);
  dense_backward(net, &set->second, set->first_slopes, first, end);
}

/* Applies one step of Adam to `rows` rows of weights from row `at`. */
static void descend(Network *net, size_t at, size_t rows) {
  net->kernels->adam(ROW(net->weights, at), ROW(net->means, at), ROW(net->squares, at), ROW(net->gradients, at),
                     rows * net->width, net->rate);
}

/* Updates one row of weights, whose gradient is the sum of `rows`, each times its factor if given. */
static void update_row(Network *net, size_t at, const float *restrict rows, int count, const float *factors) {
  float *restrict sum = ROW(net->gradients, at);
  memset(sum, 0, net->width * sizeof(float));
  for (int row = 0; row < count; row++) {
    float factor = factors ? factors[row] : 1;
    for (size_t i = 0; i < net->width; i++) sum[i] += factor * ROW(rows, row)[i];
  }
  descend(net, at, 1);
}

/* Task: computes the gradient of a chunk of a dense layer's weights, and updates them. */
static void update_dense(Network *net, void *subject, int first) {
  Dense *layer = subject;
  float *gradient = ROW(net->gradients, layer->at + first);
  memset(gradient, 0, CHUNK * net->width * sizeof(float));
  for (int row = 0; row < layer->rows; row += CHUNK) {
    net->kernels->multiply(gradient, ROW(layer->inputs, row) + first, 1, net->width, ROW(layer->output_slopes, row),
                           CHUNK, chunk_end(row, layer->rows) - row, net->width, ADD, gradient);
  }
  descend(net, layer->at + first, CHUNK);
}

/* Task: updates the first-layer weights of those features, from `first` on, that the batch uses. */
static void update_features(Network *net, void *subject, int first) {
  Set *set = subject;
  const Sparse *uses = &set->elements_by_feature;
  for (int feature = first; feature < first + FEATURES_PER_TASK && feature < set->features; feature++) {
    if (uses->starts[feature] == uses->starts[feature + 1]) continue;
    net->kernels->gather(ROW(net->gradients, set->at), uses, feature, feature + 1, set->first_slopes, net->width,
                         ASSIGN, net->weights);
    descend(net, set->at + feature, 1);
  }
}

/* Task: updates the biases of a set's two layers. */
static void update_set_biases(Network *net, void *subject, int unused) {
  Set *set = subject;
  update_row(net, set->at + set->features, set->first_slopes, set->elements.rows, NULL);
  update_row(net, set->second.at + net->width, set->second.output_slopes, set->elements.rows, NULL);
}

/* Task: updates the head's biases and the output layer. */
static void update_head_rows(Network *net, void *unused, int first) {
  int rows = net->out.rows;
  update_row(net, net->pooled_bias_at, net->slopes[0], rows, NULL);
  for (int i = 0; i < net->head_layers; i++) {
    update_row(net, net->head[i].at + net->width, net->slopes[i + 1], rows, NULL);
  }
  update_row(net, net->output_at, net->activations[net->head_layers], rows, net->out.slopes);
  float *bias = ROW(net->gradients, net->output_at + 1);
  *bias = 0;
  for (int row = 0; row < rows; row++) *bias += net->out.slopes[row];
  descend(net, net->output_at + 1, 1);
}

/* Adds a task for every `stride` of `count` items. While there is no list, it only counts them. */
static void add_tasks(Network *net, __typeof__(embed) *run, void *subject, int count, int stride) {
  for (int first = 0; first < count; first += stride, net->task_count++) {
    if (net->tasks) net->tasks[net->task_count] = (Task){run, subject, first, net->phase_start};
  }
}

/* Lists the tasks of a pass in phases. A task starts when all tasks of the earlier phases have ended. */
static void plan_tasks(Network *net, int trains) {
  Set *sets = net->sets, *end = sets + net->set_count;
  net->task_count = net->phase_start = 0;
  for (Set *set = sets; set < end; set++) add_tasks(net, transpose_set, set, trains, 1);
  for (int i = 0; i < net->head_layers; i++) add_tasks(net, transpose_layer, &net->head[i], trains, 1);
  for (Set *set = sets; set < end; set++) add_tasks(net, embed, set, set->elements.rows, CHUNK);
  net->phase_start = net->task_count;
  add_tasks(net, predict, NULL, net->out.rows, CHUNK);
  if (!trains) return;
  net->phase_start = net->task_count;
  add_tasks(net, measure, NULL, 1, 1);
  net->phase_start = net->task_count;
  add_tasks(net, predict_backward, NULL, net->out.rows, CHUNK);
  net->phase_start = net->task_count;
  add_tasks(net, update_head_rows, NULL, 1, 1);
  for (int i = 0; i < net->head_layers; i++) add_tasks(net, update_dense, &net->head[i], net->width, CHUNK);
  for (Set *set = sets; set < end; set++) add_tasks(net, embed_backward, set, set->elements.rows, CHUNK);
  net->phase_start = net->task_count;
  for (Set *set = sets; set < end; set++) {
    add_tasks(net, update_dense, &set->second, net->width, CHUNK);
    add_tasks(net, update_dense, &set->projection, net->width, CHUNK);
    add_tasks(net, update_features, set, set->features, FEATURES_PER_TASK);
    add_tasks(net, update_set_biases, set, 1, 1);
  }
}

/* Runs tasks until none is left. They are taken in order, so a task only ever waits for running ones. */
static void *run_tasks(void *network) {
  Network *net = network;
  for (int index; (index = atomic_fetch_add(&net->next_task, 1)) < net->task_count;) {
    const Task *task = &net->tasks[index];
    while (atomic_load(&net->finished_tasks) < task->waits_for) sched_yield();
    task->run(net, task->subject, task->first);
    atomic_fetch_add(&net->finished_tasks, 1);
  }
  return NULL;
}
