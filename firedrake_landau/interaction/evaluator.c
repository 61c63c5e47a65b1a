/* Vectorised evaluation of one kernel. evaluator.py defines DIM, PERIODS, TIE_BREAK and PROFILE. */
#include <math.h>
#include <stdint.h>

#define ALWAYS_INLINE static inline __attribute__((always_inline))

ALWAYS_INLINE double profile(const double *parameters, const double *x, const double *y, const double *z) { PROFILE }

/* The profile between x and `count` points, whose components are `stride` apart in `columns`.
 * parameters[0] says whether the kernel is singular, in which case coincident points give zero. */
void kernel_row(const double *restrict parameters, const double *restrict x, int64_t count,
                const double *restrict columns, int64_t stride, double *restrict result) {
  const double periods[DIM] = PERIODS, is_bounded = 1 - parameters[0];
  for (int64_t j = 0; j < count; j++) {
    double y[DIM], z[DIM], apart = is_bounded;
    for (int i = 0; i < DIM; i++) {
      y[i] = columns[i * stride + j];
      z[i] = x[i] - y[i];
      if (periods[i] > 0) z[i] -= periods[i] * rint(z[i] / periods[i] - TIE_BREAK);
      apart += fabs(z[i]);
    }
    result[j] = profile(parameters, x, y, z);
    /* A second store keeps the call above unconditional, and so vectorised. */
    result[j] = apart > 0 ? result[j] : 0;
  }
}

void kernel_block(const double *parameters, int64_t rows, const double *x, int64_t count, const double *columns,
                  double *result) {
  for (int64_t i = 0; i < rows; i++) kernel_row(parameters, x + DIM * i, count, columns, count, result + count * i);
}
