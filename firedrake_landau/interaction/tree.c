/* The inner loops of the tree convolution. tree.py defines DIM, NODES (for each axis) and the type ENTRY,
 * and puts support/native.c before this file for LANES. */
#include <stdint.h>
#include <string.h>

#ifdef __AVX512F__
#include <immintrin.h>
enum { BATCH = 8 }; /* pairs of boxes whose sums fit in the registers together */
#else
enum { BATCH = 6 };
#endif
enum { STRIP = 16, TILE = 512 };
enum { INNER = DIM > 1 ? NODES : 1, OUTER = DIM > 2 ? NODES : 1, SIZE = OUTER * INNER * NODES };

typedef struct { int64_t box, first, count; } Leaf;
typedef struct { int64_t box, child; } Parent;
typedef struct { int32_t matrix, target, source; } FarPair;
typedef struct { int64_t first, count, first_run, run_count; } Block;
typedef struct { int32_t first, count, is_one_way; } Run;
typedef void Row(const double *parameters, const double *x, int64_t count, const double *columns, int64_t stride,
                 double *result);
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8)));

static inline void load(const ENTRY *entries, Lanes *result) {
#ifdef __AVX512F__ /* GCC would convert in four parts. */
  if (sizeof(ENTRY) == sizeof(float)) {
    *result = _mm512_cvtps_pd(_mm256_loadu_ps((const float *)entries));
    return;
  }
#endif
  for (int lane = 0; lane < LANES; lane++) (*result)[lane] = entries[lane];
}

/* The Lagrange polynomials of each axis at up to LANES points. Missing leading axes have the one polynomial 1. */
static inline void lagrange(const double *restrict points, int64_t count, const double *restrict centre, double radius,
                            const double *restrict coefficients, Lanes values[restrict 3][NODES]) {
  const Lanes zero = {0};
  values[0][0] = values[1][0] = zero + 1;
  for (int axis = 0; axis < DIM; axis++) {
    double places[LANES];
    for (int p = 0; p < LANES; p++) places[p] = points[DIM * (p < count ? p : 0) + axis];
    Lanes x = (*(Lanes *)places - centre[axis]) * (1 / radius), current = zero + 1, previous = x, sum[NODES] = {{0}};
    for (int k = 0; k < NODES; k++) {
      for (int j = 0; j < NODES; j++) sum[j] += current * coefficients[k * NODES + j];
      Lanes next = 2 * x * current - previous;
      previous = current;
      current = next;
    }
    memcpy(values[3 - DIM + axis], sum, sizeof sum);
  }
}

void gather_moments(int64_t count, const Leaf *leaves, const double *centres, double radius,
                    const double *coefficients, const double *points, double *moments, const double *masses) {
  enum { AT_ONCE = 128 / LANES }; /* vectors of points */
  Lanes values[AT_ONCE][3][NODES];
  for (int64_t l = 0; l < count; l++)
    for (int64_t p = leaves[l].first, end = p + leaves[l].count; p < end;) {
      int taken = 0;
      for (; taken < AT_ONCE && p < end; taken++, p += LANES) {
        double weights[LANES];
        for (int lane = 0; lane < LANES; lane++) weights[lane] = p + lane < end ? masses[p + lane] : 0;
        lagrange(points + DIM * p, end - p, centres + DIM * l, radius, coefficients, values[taken]);
        for (int i = 0; i < OUTER; i++) values[taken][0][i] *= *(Lanes *)weights;
      }
      double *moment = moments + SIZE * leaves[l].box;
      for (int i = 0; i < OUTER; i++)
        for (int j = 0; j < INNER; j++, moment += NODES) {
          Lanes line[NODES] = {{0}};
          for (int t = 0; t < taken; t++)
            for (int k = 0; k < NODES; k++) line[k] += values[t][0][i] * values[t][1][j] * values[t][2][k];
          for (int k = 0; k < NODES; k++)
            for (int lane = 0; lane < LANES; lane++) moment[k] += line[k][lane];
        }
    }
}

void evaluate_expansions(int64_t count, const Leaf *leaves, const double *centres, double radius,
                         const double *coefficients, const double *points, const double *expansions,
                         double *restrict result) {
  Lanes values[3][NODES];
  for (int64_t l = 0; l < count; l++)
    for (int64_t p = leaves[l].first, end = p + leaves[l].count; p < end; p += LANES) {
      const double *expansion = expansions + SIZE * leaves[l].box;
      Lanes line[NODES] = {{0}}, sum = {0};
      lagrange(points + DIM * p, end - p, centres + DIM * l, radius, coefficients, values);
      for (int i = 0; i < OUTER; i++)
        for (int j = 0; j < INNER; j++, expansion += NODES)
          for (int k = 0; k < NODES; k++) line[k] += values[0][i] * values[1][j] * expansion[k];
      for (int k = 0; k < NODES; k++) sum += line[k] * values[2][k];
      for (int lane = 0; lane < LANES && p + lane < end; lane++) result[p + lane] += sum[lane];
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

/* targets[target] += sources[source] × matrices[matrix], for up to BATCH pairs with one matrix at a time.
 * A matrix is stored in strips of columns, of which only the first `depths` rows are not zero. */
void translate(int64_t count, const FarPair *pairs, int64_t rank, int64_t strips, const ENTRY *matrices,
               const int64_t *depths, const double *sources, double *targets) {
  for (int64_t start = 0, size; start < count; start += size) {
    const FarPair *batch = pairs + start;
    for (size = 1; size < BATCH && start + size < count && batch[size].matrix == batch->matrix;) size++;
    const int64_t *depth = depths + strips * batch->matrix;
    const double *rows[BATCH];
    for (int b = 0; b < BATCH; b++) rows[b] = sources + rank * batch[b < size ? b : 0].source;
    for (int64_t column = 0; column < STRIP * strips && depth[column / STRIP]; column += 2 * LANES) {
      const int64_t strip = column / STRIP;
      const ENTRY *entries = matrices + STRIP * rank * (strips * batch->matrix + strip) + column % STRIP;
      Lanes sums[BATCH][2] = {{{0}}};
      for (int64_t k = 0; k < depth[strip]; k++) {
        Lanes left, right;
        load(entries + STRIP * k, &left);
        load(entries + STRIP * k + LANES, &right);
        for (int b = 0; b < BATCH; b++) {
          sums[b][0] += rows[b][k] * left;
          sums[b][1] += rows[b][k] * right;
        }
      }
      for (int b = 0; b < BATCH; b++) {
        Lanes *target = (Lanes *)(targets + STRIP * strips * batch[b < size ? b : 0].target + column);
        if (b < size) {
          target[0] += sums[b][0];
          target[1] += sums[b][1];
        }
      }
    }
  }
}

typedef struct {
  int count, mutual; /* the first `mutual` columns also receive the transposed product */
  int32_t index[TILE];
} Tile;

/* The entries are in units of `scale`, which keeps them within the range of single precision. */
static ENTRY *sum_tile(const Block *block, const Tile *tile, const double *points, Row *row, const double *parameters,
                       double scale, ENTRY *entries, const double *masses, double *result) {
  double columns[DIM][TILE], column_masses[TILE], reactions[TILE], computed[TILE];
  ENTRY fresh[TILE];
  const int count = tile->count, must_compute = !entries || !masses;
  for (int j = 0; j < count && must_compute; j++)
    for (int axis = 0; axis < DIM; axis++) columns[axis][j] = points[DIM * (int64_t)tile->index[j] + axis];
  for (int j = 0; j < count && masses; j++) {
    column_masses[j] = scale * masses[tile->index[j]];
    reactions[j] = 0;
  }
  for (int64_t i = block->first; i < block->first + block->count; i++) {
    ENTRY *values = entries ? entries : fresh;
    if (entries) entries += count;
    if (must_compute) {
      row(parameters, points + DIM * i, count, columns[0], TILE, computed);
      for (int j = 0; j < count; j++) values[j] = computed[j] * (1 / scale);
    }
    if (!masses) continue;
    double sum = 0, mass = scale * masses[i];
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
                const double *parameters, double scale, ENTRY *entries, const double *masses, double *result) {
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
          entries = sum_tile(block, &tile, points, row, parameters, scale, entries, masses, result);
          tile.count = tile.mutual = 0;
        }
      }
  }
}
