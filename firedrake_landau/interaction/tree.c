/* The inner loops of the tree convolution. tree.py defines DIM and NODES (for each axis). */
#include <stdint.h>
#include <string.h>

enum { LANES = 8, BATCH = 8, TILE = 512 };
enum { INNER = DIM > 1 ? NODES : 1, OUTER = DIM > 2 ? NODES : 1, SIZE = OUTER * INNER * NODES };

typedef struct { int64_t box, first, count; } Leaf;
typedef struct { int64_t box, child; } Parent;
typedef struct { int32_t matrix, target, source; } FarPair;
typedef struct { int64_t first, count, first_run, run_count; } Block;
typedef struct { int32_t first, count, is_one_way; } Run;
typedef void Row(const double *parameters, const double *x, int64_t count, const double *columns, int64_t stride,
                 double *result);
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8)));

/* The Lagrange polynomials of each axis at a point. Missing leading axes have the one polynomial 1. */
static inline void lagrange(const double *restrict point, const double *restrict centre, double radius,
                            const double *restrict coefficients, double values[restrict 3][NODES]) {
  values[0][0] = values[1][0] = 1;
  for (int axis = 0; axis < DIM; axis++) {
    double x = (point[axis] - centre[axis]) / radius, current = 1, previous = x, sum[NODES] = {0};
    for (int k = 0; k < NODES; k++) {
      for (int j = 0; j < NODES; j++) sum[j] += current * coefficients[k * NODES + j];
      double next = 2 * x * current - previous;
      previous = current;
      current = next;
    }
    memcpy(values[3 - DIM + axis], sum, sizeof sum);
  }
}

void gather_moments(int64_t count, const Leaf *leaves, const double *centres, double radius,
                    const double *coefficients, const double *points, double *moments, const double *masses) {
  double values[3][NODES];
  for (int64_t l = 0; l < count; l++) {
    double sum[OUTER][INNER][NODES] = {{{0}}};
    for (int64_t p = leaves[l].first; p < leaves[l].first + leaves[l].count; p++) {
      lagrange(points + DIM * p, centres + DIM * l, radius, coefficients, values);
      for (int i = 0; i < OUTER; i++)
        for (int j = 0; j < INNER; j++) {
          double weight = masses[p] * values[0][i] * values[1][j];
          for (int k = 0; k < NODES; k++) sum[i][j][k] += weight * values[2][k];
        }
    }
    memcpy(moments + SIZE * leaves[l].box, sum, sizeof sum);
  }
}

void evaluate_expansions(int64_t count, const Leaf *leaves, const double *centres, double radius,
                         const double *coefficients, const double *points, const double *expansions,
                         double *restrict result) {
  double values[3][NODES];
  for (int64_t l = 0; l < count; l++) {
    const double *expansion = expansions + SIZE * leaves[l].box;
    for (int64_t p = leaves[l].first; p < leaves[l].first + leaves[l].count; p++) {
      double line[NODES] = {0};
      lagrange(points + DIM * p, centres + DIM * l, radius, coefficients, values);
      for (int i = 0; i < OUTER; i++)
        for (int j = 0; j < INNER; j++)
          for (int k = 0; k < NODES; k++)
            line[k] += values[0][i] * values[1][j] * expansion[(i * INNER + j) * NODES + k];
      for (int k = 0; k < NODES; k++) result[p] += line[k] * values[2][k];
    }
  }
}

/* Apply the interpolation from a parent to one child, or its transpose, one axis at a time. */
static inline void shift(const double *halves, int64_t child, const double *from, double *to, int transposed) {
  double buffers[2][SIZE], matrix[NODES][NODES];
  for (int axis = 0; axis < DIM; axis++) {
    const double *half = halves + NODES * NODES * (child >> axis & 1);
    for (int i = 0; i < NODES; i++)
      for (int k = 0; k < NODES; k++) matrix[k][i] = transposed ? half[k * NODES + i] : half[i * NODES + k];
    /* The leading axis is transformed and becomes the last, so all are back in place at the end. */
    for (int rest = 0; rest < SIZE / NODES; rest++) {
      double sum[NODES] = {0};
      for (int k = 0; k < NODES; k++)
        for (int i = 0; i < NODES; i++) sum[i] += matrix[k][i] * from[k * (SIZE / NODES) + rest];
      memcpy(buffers[axis % 2] + rest * NODES, sum, sizeof sum);
    }
    from = buffers[axis % 2];
  }
  for (int i = 0; i < SIZE; i++) to[i] += from[i];
}

void shift_up(int64_t count, const Parent *parents, const double *halves, const double *boxes, double *above) {
  for (int64_t b = 0; b < count; b++) shift(halves, parents[b].child, boxes + SIZE * b, above + SIZE * parents[b].box, 1);
}

void shift_down(int64_t count, const Parent *parents, const double *halves, double *boxes, const double *above) {
  for (int64_t b = 0; b < count; b++) shift(halves, parents[b].child, above + SIZE * parents[b].box, boxes + SIZE * b, 0);
}

/* targets[target] += sources[source] × matrices[matrix], for up to BATCH pairs with one matrix at a time. */
void translate(int64_t count, const FarPair *pairs, int64_t rank, const double *matrices, const double *sources,
               double *targets) {
  for (int64_t start = 0, size; start < count; start += size) {
    const FarPair *batch = pairs + start;
    for (size = 1; size < BATCH && start + size < count && batch[size].matrix == batch->matrix;) size++;
    const double *matrix = matrices + rank * rank * batch->matrix, *rows[BATCH];
    for (int b = 0; b < BATCH; b++) rows[b] = sources + rank * batch[b < size ? b : 0].source;
    for (int64_t column = 0; column < rank; column += LANES) {
      Lanes sums[BATCH] = {{0}};
      for (int64_t k = 0; k < rank; k++) {
        Lanes entries = *(const Lanes *)(matrix + k * rank + column);
        for (int b = 0; b < BATCH; b++) sums[b] += rows[b][k] * entries;
      }
      for (int b = 0; b < size; b++) *(Lanes *)(targets + rank * batch[b].target + column) += sums[b];
    }
  }
}

typedef struct {
  int count, mutual; /* the first `mutual` columns also receive the transposed product */
  int32_t index[TILE];
} Tile;

static double *sum_tile(const Block *block, const Tile *tile, const double *points, Row *row,
                        const double *parameters, double *entries, const double *masses, double *result) {
  double columns[DIM][TILE], column_masses[TILE], reactions[TILE], computed[TILE];
  const int count = tile->count, must_compute = !entries || !masses;
  for (int j = 0; j < count && must_compute; j++)
    for (int axis = 0; axis < DIM; axis++) columns[axis][j] = points[DIM * (int64_t)tile->index[j] + axis];
  for (int j = 0; j < count && masses; j++) {
    column_masses[j] = masses[tile->index[j]];
    reactions[j] = 0;
  }
  for (int64_t i = block->first; i < block->first + block->count; i++) {
    double *values = entries ? entries : computed;
    if (entries) entries += count;
    if (must_compute) row(parameters, points + DIM * i, count, columns[0], TILE, values);
    if (!masses) continue;
    double sum = 0, mass = masses[i];
    for (int j = 0; j < count; j++) {
      sum += values[j] * column_masses[j];
      reactions[j] += values[j] * mass;
    }
    result[i] += sum;
  }
  for (int j = 0; j < tile->mutual && masses; j++) result[tile->index[j]] += reactions[j];
  return entries;
}

/* Without masses, fill the entries. With masses, add the product, from the entries if there are any. */
void near_field(int64_t count, const Block *blocks, const Run *runs, const double *points, Row *row,
                const double *parameters, double *entries, const double *masses, double *result) {
  Tile tile = {0, 0, {0}};
  for (const Block *block = blocks; block < blocks + count; block++) {
    const Run *last = runs + block->first_run + block->run_count - 1;
    for (const Run *run = runs + block->first_run; run <= last; run++)
      for (int done = 0; done < run->count;) {
        int taken = run->count - done < TILE - tile.count ? run->count - done : TILE - tile.count;
        for (int j = 0; j < taken; j++) tile.index[tile.count + j] = run->first + done + j;
        tile.count += taken;
        done += taken;
        if (!run->is_one_way) tile.mutual = tile.count;
        if (tile.count == TILE || (run == last && done == run->count)) {
          entries = sum_tile(block, &tile, points, row, parameters, entries, masses, result);
          tile.count = tile.mutual = 0;
        }
      }
  }
}
