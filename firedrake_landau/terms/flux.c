/* The Scharfetter-Gummel rates. */
#include <math.h>
#include <stdint.h>

/* Peclet numbers z are kept above the first, where B(z) is one; beyond the second, e^z overflows and B(z) is zero.
 * Below the third, the formula for B'(z) cancels, and its series is used. */
static const double LEAST_PECLET = 1e-100, GREATEST_PECLET = 700, SERIES_BELOW = 0.02;

/* forward = c B(w / c) and backward = c B(-w / c), for B(z) = z / (e^z - 1), conductance c and drift w.
 * Both are the smaller of the two plus an upwind part, so neither cancels, and c may be zero. */
void fitted_rates(int64_t count, const double *restrict conductance, const double *restrict drift,
                  double *restrict forward, double *restrict backward) {
  for (int64_t e = 0; e < count; e++) {
    double peclet = fmax(fabs(drift[e]) / fmax(conductance[e], 1e-300), LEAST_PECLET);
    double bounded = fmin(peclet, GREATEST_PECLET);
    double smaller = conductance[e] * (bounded / expm1(bounded)) * (peclet < GREATEST_PECLET);
    forward[e] = smaller + fmax(-drift[e], 0);
    backward[e] = smaller + fmax(drift[e], 0);
  }
}

/* Their derivatives: by c, which is B(z) B(-z) for both, and of each by w. */
void fitted_derivatives(int64_t count, const double *restrict conductance, const double *restrict drift,
                   double *restrict by_conductance, double *restrict forward, double *restrict backward) {
  for (int64_t e = 0; e < count; e++) {
    double z = fmin(fmax(fabs(drift[e]) / fmax(conductance[e], 1e-300), LEAST_PECLET), GREATEST_PECLET);
    double b = z / expm1(z), square = z * z;
    double series = -0.5 + z * (1.0 / 6 - square * (1.0 / 180 - square / 5040));
    double derivative = z < SERIES_BELOW ? series : b * (1 - b - z) / z;
    by_conductance[e] = b * (b + z);
    forward[e] = drift[e] < 0 ? -1 - derivative : derivative;
    backward[e] = drift[e] < 0 ? -derivative : 1 + derivative;
  }
}
