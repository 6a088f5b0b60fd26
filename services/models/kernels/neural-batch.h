/* Reads a batch, packed as network/native.ts packs it, and gives every buffer of a step its place in one arena. */
typedef struct {
  char *base;
  size_t used;
} Arena;

/* Returns the next `count` items of the arena. An arena without a base only adds up the size. */
static void *take(Arena *arena, size_t count, size_t size) {
  void *place = arena->base ? arena->base + arena->used : NULL;
  arena->used += (count * size + 63) & ~(size_t)63;
  return place;
}

typedef struct {
  int32_t *next, *end;
  int is_bad;
} Reader;

/* Returns the next `count` words of the packed batch, or NULL, marking the reader bad, if it has fewer. */
static void *read_words(Reader *reader, int64_t count) {
  if (count < 0 || count > reader->end - reader->next) reader->is_bad = 1;
  if (reader->is_bad) return NULL;
  reader->next += count;
  return reader->next - count;
}

/* Points `sparse` at the next matrix of the packed batch, and checks its row starts and column indexes. */
static void read_sparse(Reader *reader, Sparse *sparse, int columns) {
  int32_t *rows = read_words(reader, 1);
  if (!rows || *rows < 0) reader->is_bad = 1;
  if (reader->is_bad || !(sparse->starts = read_words(reader, (int64_t)*rows + 1))) return;
  int entries = sparse->starts[sparse->rows = *rows], is_bad = sparse->starts[0] != 0;
  sparse->indexes = read_words(reader, entries);
  if (!(sparse->values = read_words(reader, entries))) return;
  for (int row = 0; row < *rows; row++) is_bad |= sparse->starts[row] > sparse->starts[row + 1];
  for (int entry = 0; entry < entries; entry++) is_bad |= (uint32_t)sparse->indexes[entry] >= (uint32_t)columns;
  reader->is_bad = is_bad;
}

/* Points the network at a packed batch. False when an index or a length is out of bounds. */
static int read_batch(Network *net, int32_t *words, size_t count, int trains) {
  Reader reader = {words, words + count, 0};
  for (Set *set = net->sets; set < net->sets + net->set_count; set++) {
    read_sparse(&reader, &set->elements, set->features);
    read_sparse(&reader, &set->pool, set->elements.rows);
    reader.is_bad |= set->pool.rows != net->sets[0].pool.rows;
  }
  net->out.rows = net->sets[0].pool.rows;
  if (!trains) return !reader.is_bad;
  net->out.offsets = read_words(&reader, net->out.rows);
  net->out.gains = read_words(&reader, net->out.rows);
  for (Loss *loss = net->losses; loss < net->losses + LOSSES; loss++) {
    LossOptions *options = read_words(&reader, sizeof(LossOptions) / 4);
    if (options) loss->options = *options;
    read_sparse(&reader, &loss->terms, net->out.rows);
    loss->targets = read_words(&reader, loss->terms.rows);
  }
  return !reader.is_bad;
}

/* Returns room for `rows` rows of activations, padded because the matrix kernel works on four at once. */
static float *take_rows(Network *net, Arena *arena, size_t rows) {
  return take(arena, (rows + 3) * net->width, sizeof(float));
}

/* Gives `to` room for the transpose of `from`. */
static void place_transposed(Arena *arena, Sparse *to, const Sparse *from, size_t columns) {
  to->starts = take(arena, columns + 2, sizeof(int32_t));
  to->indexes = take(arena, from->starts[from->rows], sizeof(int32_t));
  to->values = take(arena, from->starts[from->rows], sizeof(float));
}

/* Gives a dense layer room for its inputs and, in training, for its backward pass. */
static void place_dense(Network *net, Arena *arena, Dense *layer, int rows, int trains) {
  layer->rows = rows;
  layer->inputs = take_rows(net, arena, rows);
  if (!trains) return;
  layer->output_slopes = take_rows(net, arena, rows);
  layer->transposed = take_rows(net, arena, net->width);
}

/* Gives every buffer of a pass its place in the arena, and lists the tasks of that pass. */
static void place_buffers(Network *net, Arena *arena, int trains) {
  int rows = net->out.rows;
  for (Set *set = net->sets; set < net->sets + net->set_count; set++) {
    place_dense(net, arena, &set->second, set->elements.rows, trains);
    place_dense(net, arena, &set->projection, set->elements.rows, trains);
    set->embeddings = take_rows(net, arena, set->elements.rows);
    if (!trains) continue;
    // The embeddings are dead by the time that these are written.
    set->first_slopes = set->embeddings;
    place_transposed(arena, &set->elements_by_feature, &set->elements, set->features);
    place_transposed(arena, &set->pool_by_element, &set->pool, set->elements.rows);
  }
  if (trains) net->slopes[0] = take_rows(net, arena, rows);
  for (int i = 0; i < net->head_layers; i++) {
    place_dense(net, arena, &net->head[i], rows, trains);
    net->activations[i] = net->head[i].inputs;
    net->slopes[i + 1] = net->head[i].output_slopes;
  }
  net->activations[net->head_layers] = take_rows(net, arena, rows);
  net->out.outputs = take(arena, rows, sizeof(float));
  net->out.slopes = take(arena, rows, sizeof(float));
  net->out.values = take(arena, rows, sizeof(double));
  net->out.value_slopes = take(arena, rows, sizeof(double));
  for (Loss *loss = net->losses; trains && loss < net->losses + LOSSES; loss++) {
    loss->counts = take(arena, loss->terms.rows, sizeof(bool));
    loss->errors = take(arena, loss->terms.rows, sizeof(double));
    loss->added_slopes = take(arena, loss->terms.rows, sizeof(double));
    loss->subtracted_slopes = take(arena, loss->terms.rows, sizeof(double));
  }
  net->tasks = NULL;
  plan_tasks(net, trains);
  net->tasks = take(arena, net->task_count, sizeof(Task));
  plan_tasks(net, trains);
}
