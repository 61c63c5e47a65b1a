/* Sums over edges for the matrix of a step. Cell arrays include the ghosts. */
#include <math.h>
#include <stdint.h>

/* The matrix in the coordinate order of matrix.py: the diagonal, then two entries for each edge. */
void matrix_entries(int64_t edges, const int32_t *tails, const int32_t *heads, const double *forward,
                    const double *backward, double step, double *restrict outgoing, double *restrict off_diagonal) {
  for (int64_t e = 0; e < edges; e++) {
    outgoing[tails[e]] += step * forward[e];
    outgoing[heads[e]] += step * backward[e];
    off_diagonal[2 * e] = -step * backward[e];
    off_diagonal[2 * e + 1] = -step * forward[e];
  }
}

/* r = rhs - diagonal x - step (net outflow), which starts as zeros. Each flux is rounded once, so its error moves mass
 * but loses none. The sums are of |r|, of |diagonal x|, and of the one-way fluxes, which set the round-off. */
void residual(int64_t edges, const int32_t *tails, const int32_t *heads, const double *forward, const double *backward,
              double step, int64_t cells, const double *diagonal, const double *rhs, const double *values,
              double *restrict result, double *restrict sums) {
  for (int64_t e = 0; e < edges; e++) {
    double there = forward[e] * values[tails[e]], back = backward[e] * values[heads[e]];
    result[tails[e]] += there - back;
    result[heads[e]] -= there - back;
    sums[2] += fabs(there) + fabs(back);
  }
  for (int64_t k = 0; k < cells; k++) {
    result[k] = rhs[k] - diagonal[k] * values[k] - step * result[k];
    sums[0] += fabs(result[k]), sums[1] += fabs(diagonal[k] * values[k]);
  }
}
