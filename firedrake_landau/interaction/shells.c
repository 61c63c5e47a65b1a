/* The mean of a kernel of the distance between two shells, as shells.py describes it. That defines the capitals. */
#include <math.h>
#include <stdint.h>

static const double nodes[POINTS] = NODES, weights[POINTS] = WEIGHTS;

/* The table has the number of panels, their edges, and for each panel W as a polynomial on [-1, 1]. */
static double shell_mean(const double *table, double r, double s, double height) {
  const int64_t count = table[0];
  const double *edges = table + 1, *polynomials = edges + count + 1;
  const double gap = fabs(r) - fabs(s), nearest = gap * gap + height * height, span = fmax(4 * fabs(r * s), 1e-200);
  double sum = 0, low = 0;
  for (int64_t panel = 0; panel < count; panel++) {
    const double inner = edges[panel], outer = edges[panel + 1], share = (outer * outer - nearest) / span;
    if (share <= 0) continue;
    const double high = asin(sqrt(fmin(share, 1))), *coefficients = polynomials + TERMS * panel;
    for (int q = 0; q < POINTS; q++) {
      const double sine = sin(low + (high - low) * nodes[q]);
      const double place = (2 * sqrt(nearest + span * sine * sine) - inner - outer) / (outer - inner);
      double value = 0;
      for (int k = TERMS - 1; k >= 0; k--) value = value * place + coefficients[k];
      sum += (high - low) * weights[q] * value * (IS_SPHERICAL ? 2 * sine * sqrt(1 - sine * sine) : M_2_PI);
    }
    if (share >= 1) break;
    low = high;
  }
  return sum;
}

void shell_means(int64_t count, const double *r, const double *s, const double *heights, const double *table,
                 double *means) {
  for (int64_t i = 0; i < count; i++) means[i] = shell_mean(table, r[i], s[i], heights[i]);
}
