/* Vectorised evaluation of one kernel. evaluator.py defines the names in capitals. */
#include <math.h>
#include <stdint.h>

#define ALWAYS_INLINE static inline __attribute__((always_inline))

ALWAYS_INLINE double profile(const double *parameters, const double *x, const double *y, const double *z) { PROFILE }

/* `changes` holds the window's reach; the table's start, spacing and length; and then its values. */
ALWAYS_INLINE double changed(const double *changes, double distance, double value) {
  double place = (distance - changes[1]) / changes[2];
  if (HAS_TABLE && place >= 0 && place < changes[3] - 1) {
    const double *node = changes + 4 + (int64_t)place;
    value = node[0] + (place - (int64_t)place) * (node[1] - node[0]);
  }
  if (HAS_WINDOW) value = distance < changes[0] ? value * erfc(8 * distance / changes[0] - 4) / 2 : 0;
  return value;
}

/* The profile between x and `count` points, whose components are `stride` apart in `columns`.
 * parameters[0] says whether the kernel is singular, in which case coincident points give zero. The periods follow. */
void kernel_row(const double *restrict parameters, const double *restrict x, int64_t count,
                const double *restrict columns, int64_t stride, double *restrict result) {
  const int is_periodic[DIM] = IS_PERIODIC;
  const double *periods = parameters + 1, is_bounded = 1 - parameters[0];
  for (int64_t j = 0; j < count; j++) {
    double y[DIM], z[DIM], apart = is_bounded;
    for (int i = 0; i < DIM; i++) {
      y[i] = columns[i * stride + j];
      z[i] = x[i] - y[i];
      if (is_periodic[i]) z[i] -= periods[i] * rint(z[i] / periods[i] - TIE_BREAK);
      apart += fabs(z[i]);
    }
    result[j] = profile(parameters, x, y, z);
#if HAS_TABLE || HAS_WINDOW
    double squared = 0;
    for (int i = 0; i < DIM; i++) squared += z[i] * z[i];
    result[j] = changed(parameters + CHANGES, sqrt(squared), result[j]);
#endif
    /* A second store keeps the call above unconditional, and so vectorised. */
    result[j] = apart > 0 ? result[j] : 0;
  }
}

void kernel_block(const double *parameters, int64_t rows, const double *x, int64_t count, const double *columns,
                  double *result) {
  for (int64_t i = 0; i < rows; i++) kernel_row(parameters, x + DIM * i, count, columns, count, result + count * i);
}
