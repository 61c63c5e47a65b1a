/* The flux that internal_energy.py describes, with its derivatives. */
#include <math.h>
#include <stdint.h>

/* Derivatives by the conductance, the bias, the tail's density and the head's. */
typedef double Slopes __attribute__((vector_size(32)));

typedef struct {
  double density, pressure, diffusivity, slope, curvature, third; /* the last three are H', H'' and H''' */
} End;

typedef struct {
  double flux;
  double exchange; /* the part of diffusion that goes both ways */
  double gross;    /* the size of the terms that cancel in the flux */
  double slopes[4];
} Result;

static Result across(double conductance, double bias, End tail, End head) {
  const Slopes zero = {0}, by_conductance = {1, 0, 0, 0}, by_bias = {0, 1, 0, 0};
  const Slopes by_tail = {0, 0, 1, 0}, by_head = {0, 0, 0, 1};
  double low = fmin(tail.density, head.density), high = fmax(tail.density, head.density);
  double rise = head.slope - tail.slope, mean = (low + high) / 2, secant = (tail.curvature + head.curvature) / 2;
  Slopes d_rise = {0, 0, -tail.curvature, head.curvature}, d_mean = (by_tail + by_head) / 2;
  if (high - low > 1e-4 * high && rise != 0) {
    mean = fmin(fmax((head.pressure - tail.pressure) / rise, low), high);
    d_mean = d_rise * (Slopes){0, 0, tail.density - mean, head.density - mean} / rise;
    secant = rise / (head.density - tail.density);
  }
  double force = conductance * rise + bias;
  Slopes d_force = rise * by_conductance + conductance * d_rise + by_bias;

  /* Only the part of the force that is left over from drift is upwinded. */
  double drift = fmin(fmax(force, fmin(bias, 0)), fmax(bias, 0));
  Slopes d_drift = drift == force ? d_force : drift != 0 ? by_bias : zero;
  double upwind = force < 0 ? tail.density : head.density;
  Slopes d_upwind = force < 0 ? by_tail : by_head;

  /* One over the Péclet number of the less diffusive end, which keeps the flux monotone at a front. */
  int tail_is_least = tail.diffusivity <= head.diffusivity;
  End least = tail_is_least ? tail : head;
  double diffusivity = least.diffusivity, lean = 0;
  Slopes d_lean = zero;
  if (conductance * diffusivity < 1e20 * fabs(bias)) {
    double spread = conductance * diffusivity / fabs(bias), d_diffusivity = least.curvature + least.density * least.third;
    Slopes d_product = diffusivity * by_conductance + conductance * d_diffusivity * (tail_is_least ? by_tail : by_head);
    lean = 1 / (1 + 2 * spread + 4 * spread * spread);
    d_lean = -lean * lean * (2 + 8 * spread) * (d_product / fabs(bias) - spread / bias * by_bias);
  }
  double mobility = mean + lean * (upwind - mean);
  Slopes d_mobility = d_mean + lean * (d_upwind - d_mean) + (upwind - mean) * d_lean;
  if (mobility > 2 * upwind) mobility = 2 * upwind, d_mobility = 2 * d_upwind;

  Slopes d = -(d_mean * (force - drift) + d_mobility * drift + mean * (d_force - d_drift) + mobility * d_drift);
  double gross = mean * (conductance * (fabs(tail.slope) + fabs(head.slope)) + fabs(bias));
  return (Result){-(mean * (force - drift) + mobility * drift), conductance * low * mean * secant, gross,
                  {d[0], d[1], d[2], d[3]}};
}

void fluxes(int64_t count, const double *conductance, const double *bias, const End *tails, const End *heads,
            Result *restrict results) {
  for (int64_t e = 0; e < count; e++) results[e] = across(conductance[e], bias[e], tails[e], heads[e]);
}
