/* The flux that internal_energy.py describes, with its derivatives. */
#include <math.h>
#include <stdint.h>

/* Between densities closer than the first fraction, the quotient of differences cancels, and their mean is as good.
 * Beyond the second ratio of diffusion to drift, upwinding is below round-off. */
static const double CLOSE = 1e-4, NO_DRIFT = 1e20;

/* Unlike fmin and fmax, these need no call. */
static inline double lesser(double a, double b) { return a < b ? a : b; }
static inline double greater(double a, double b) { return a > b ? a : b; }

/* Derivatives by the conductance, the drift, the tail's density and the head's. */
typedef double Derivatives __attribute__((vector_size(32)));

typedef struct {
  double density, pressure, diffusivity, first, second, third; /* the last three are H', H'' and H''' */
} End;

typedef struct {
  double flux;
  double exchange; /* the part of diffusion that goes both ways */
  double magnitude;    /* the size of the terms that cancel in the flux */
  double derivatives[4];
} Result;

static inline __attribute__((always_inline)) Result across(double conductance, double drift, End tail, End head) {
  const Derivatives zero = {0}, by_conductance = {1, 0, 0, 0}, by_drift = {0, 1, 0, 0};
  const Derivatives by_tail = {0, 0, 1, 0}, by_head = {0, 0, 0, 1};
  double low = lesser(tail.density, head.density), high = greater(tail.density, head.density);
  double difference = head.first - tail.first, mean = (low + high) / 2, secant = (tail.second + head.second) / 2;
  Derivatives d_difference = {0, 0, -tail.second, head.second}, d_mean = (by_tail + by_head) / 2;
  if (high - low > CLOSE * high && difference != 0) {
    mean = lesser(greater((head.pressure - tail.pressure) / difference, low), high);
    d_mean = d_difference * (Derivatives){0, 0, tail.density - mean, head.density - mean} / difference;
    secant = difference / (head.density - tail.density);
  }
  double force = conductance * difference + drift;
  Derivatives d_force = difference * by_conductance + conductance * d_difference + by_drift;

  /* Only the part of the force that is left over from drift is upwinded. */
  double upwinded = lesser(greater(force, lesser(drift, 0)), greater(drift, 0));
  Derivatives d_upwinded = upwinded == force ? d_force : upwinded != 0 ? by_drift : zero;
  double upwind = force < 0 ? tail.density : head.density;
  Derivatives d_upwind = force < 0 ? by_tail : by_head;

  /* One over the Péclet number of the less diffusive end, which keeps the flux monotone at a front. */
  int tail_is_least = tail.diffusivity <= head.diffusivity;
  End least = tail_is_least ? tail : head;
  double diffusivity = least.diffusivity, lean = 0;
  Derivatives d_lean = zero;
  if (conductance * diffusivity < NO_DRIFT * fabs(drift)) {
    double spread = conductance * diffusivity / fabs(drift), d_diffusivity = least.second + least.density * least.third;
    Derivatives d_product = diffusivity * by_conductance + conductance * d_diffusivity * (tail_is_least ? by_tail : by_head);
    lean = 1 / (1 + 2 * spread + 4 * spread * spread);
    d_lean = -lean * lean * (2 + 8 * spread) * (d_product / fabs(drift) - spread / drift * by_drift);
  }
  double mobility = mean + lean * (upwind - mean);
  Derivatives d_mobility = d_mean + lean * (d_upwind - d_mean) + (upwind - mean) * d_lean;
  if (mobility > 2 * upwind) mobility = 2 * upwind, d_mobility = 2 * d_upwind;
  /* A logarithmic mean would let in ever less as the cell downwind empties, which traps Newton's method there. */
  if (mobility < upwind / 2) mobility = upwind / 2, d_mobility = d_upwind / 2;

  Derivatives d = -(d_mean * (force - upwinded) + d_mobility * upwinded + mean * (d_force - d_upwinded) + mobility * d_upwinded);
  double magnitude = mean * (conductance * (fabs(tail.first) + fabs(head.first)) + fabs(drift));
  return (Result){-(mean * (force - upwinded) + mobility * upwinded), conductance * low * mean * secant, magnitude,
                  {d[0], d[1], d[2], d[3]}};
}

void fluxes(int64_t count, const double *conductance, const double *drift, const End *near, const End *far,
            const int32_t *tails, const int32_t *heads, double *restrict flux, double *restrict exchange,
            double *restrict magnitude) {
  for (int64_t e = 0; e < count; e++) {
    Result result = across(conductance[e], drift[e], near[tails[e]], far[heads[e]]);
    flux[e] = result.flux, exchange[e] = result.exchange, magnitude[e] = result.magnitude;
  }
}

/* Zero stands for one that does not exist. */
void derivatives(int64_t count, const double *conductance, const double *drift, const End *near, const End *far,
                 const int32_t *tails, const int32_t *heads, double *by_conductance, double *by_drift, double *by_tail,
                 double *by_head) {
  double *all[] = {by_conductance, by_drift, by_tail, by_head};
  for (int64_t e = 0; e < count; e++) {
    Result result = across(conductance[e], drift[e], near[tails[e]], far[heads[e]]);
    for (int i = 0; i < 4; i++) all[i][e] = isfinite(result.derivatives[i]) ? result.derivatives[i] : 0;
  }
}
