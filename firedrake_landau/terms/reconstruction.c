/* The logarithm of the factor that reconstruction.py describes, before it is limited, with its derivatives. */
#include <math.h>
#include <stdint.h>

/* The factor fades out below the Peclet number WEAK. Arguments of 1/y - 1/(e^y - 1) below SERIES_BELOW cancel;
 * beyond HUGE_EXPONENT and HUGE_PECLET its two parts are constant. */
static const double WEAK = 0.1, SERIES_BELOW = 0.02, HUGE_EXPONENT = 50, HUGE_PECLET = 1e6;

/* Along the drift: the Péclet number z >= 0, the difference d of log(rho) to the next cell, the difference s that the upwind
 * gradient predicts, and the fraction f of the way at which the face lies. */
typedef struct {
  double value, by_z, by_d, by_s;
} Factor;

static inline __attribute__((always_inline)) Factor factor(double z, double d, double s, double f, int is_fitted) {
  /* The plain flux carries the density exp(g d) times the upwind one. */
  double y = fmax(fmin(z - d / 2, HUGE_PECLET), -HUGE_PECLET), is_small = fabs(y) < SERIES_BELOW, safe = is_small ? 1 : y;
  double inverse = 1 / safe, tail = 1 / (exp(fmax(fmin(safe, HUGE_EXPONENT), -HUGE_EXPONENT)) - 1);
  double leaning = 1 / (z * z + 2 * z + 4);
  double fitted = is_small ? 0.5 - y / 12 + y * y * y / 720 : inverse - tail;
  double by_y = is_small ? y * y / 240 - 1.0 / 12 : tail * (1 + tail) - inverse * inverse;
  double g = is_fitted ? fitted : (z + 2) * leaning;
  double g_by_z = is_fitted ? by_y : -z * (z + 4) * leaning * leaning, g_by_d = is_fitted ? -by_y / 2 : 0;

  /* The parabola at the face, less what a cell's mean of rho exceeds its value at the centre. */
  double bend = d - s, share = 2 * f * f / 3, excess = f * f / 6, gain = f * s + share * bend - excess * d * d - g * d;
  double roughness = bend * bend / 4 + d * d / 36, smooth = 1 / (1 + roughness * roughness);
  double weak = 1 / (z * z + WEAK * WEAK), trust = z * z * weak * smooth, by_roughness = -2 * roughness * smooth * gain;
  return (Factor){trust * gain, 2 * WEAK * WEAK * z * weak * weak * smooth * gain - trust * d * g_by_z,
                  trust * (share - 2 * excess * d - g - d * g_by_d + by_roughness * (bend / 2 + d / 18)),
                  trust * (f - share - by_roughness * bend / 2)};
}

void exponents(int64_t count, const double *fractions, int64_t is_fitted, const double *peclets, const double *actual,
             const double *predicted, double *restrict values) {
  for (int64_t e = 0; e < count; e++) {
    double sign = peclets[e] < 0 ? 1 : -1, f = 0.5 + sign * (fractions[e] - 0.5);
    values[e] = factor(fabs(peclets[e]), sign * actual[e], sign * predicted[e], f, is_fitted != 0).value;
  }
}

void derivatives(int64_t count, const double *fractions, int64_t is_fitted, const double *peclets, const double *actual,
            const double *predicted, double *restrict by_peclet, double *restrict by_actual,
            double *restrict by_predicted) {
  for (int64_t e = 0; e < count; e++) {
    double sign = peclets[e] < 0 ? 1 : -1, f = 0.5 + sign * (fractions[e] - 0.5);
    Factor result = factor(fabs(peclets[e]), sign * actual[e], sign * predicted[e], f, is_fitted != 0);
    by_peclet[e] = -sign * result.by_z, by_actual[e] = sign * result.by_d, by_predicted[e] = sign * result.by_s;
  }
}
