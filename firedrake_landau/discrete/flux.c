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

/* Their derivatives: by c, which is B(z) B(-z) for both, and of each by w. */
void fitted_slopes(int64_t count, const double *restrict conductance, const double *restrict bias,
                   double *restrict by_conductance, double *restrict forward, double *restrict backward) {
  for (int64_t e = 0; e < count; e++) {
    double z = fmin(fmax(fabs(bias[e]) / fmax(conductance[e], 1e-300), 1e-100), 700), b = z / expm1(z), square = z * z;
    double series = -0.5 + z * (1.0 / 6 - square * (1.0 / 180 - square / 5040));
    double slope = z < 0.02 ? series : b * (1 - b - z) / z;
    by_conductance[e] = b * (b + z);
    forward[e] = bias[e] < 0 ? -1 - slope : slope;
    backward[e] = bias[e] < 0 ? -slope : 1 + slope;
  }
}

void differences(int64_t count, const int32_t *tails, const int32_t *heads, const double *values,
                 double *restrict result) {
  for (int64_t e = 0; e < count; e++) result[e] = values[heads[e]] - values[tails[e]];
}
