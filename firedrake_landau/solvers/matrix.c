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

/* Add each cell's net outflow. Each flux is rounded once, so its error moves mass but loses none.
 * Returns the sum of the one-way fluxes, which sets the size of the round-off. */
double add_outflow(int64_t edges, const int32_t *tails, const int32_t *heads, const double *forward,
                   const double *backward, const double *values, double *restrict outflow) {
  double magnitude = 0;
  for (int64_t e = 0; e < edges; e++) {
    double there = forward[e] * values[tails[e]], back = backward[e] * values[heads[e]];
    outflow[tails[e]] += there - back;
    outflow[heads[e]] -= there - back;
    magnitude += fabs(there) + fabs(back);
  }
  return magnitude;
}
