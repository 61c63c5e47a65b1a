/* The Scharfetter-Gummel rates. */
#include <math.h>
#include <stdint.h>

/* forward = c B(w / c) and backward = c B(-w / c), for B(z) = z / (e^z - 1), conductance c and bias w.
 * Both are the smaller of the two plus an upwind part, so neither cancels, and c may be zero. */
void fitted_rates(int64_t count, const double *restrict conductance, const double *restrict bias,
                  double *restrict forward, double *restrict backward) {
  for (int64_t e = 0; e < count; e++) {
    double peclet = fmax(fabs(bias[e]) / fmax(conductance[e], 1e-300), 1e-100);
    double bounded = fmin(peclet, 700);
    double smaller = conductance[e] * (bounded / expm1(bounded)) * (peclet < 700);
    forward[e] = smaller + fmax(-bias[e], 0);
    backward[e] = smaller + fmax(bias[e], 0);
  }
}

void differences(int64_t count, const int32_t *tails, const int32_t *heads, const double *values,
                 double *restrict result) {
  for (int64_t e = 0; e < count; e++) result[e] = values[heads[e]] - values[tails[e]];
}
