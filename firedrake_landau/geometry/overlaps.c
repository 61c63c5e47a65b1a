/* The overlaps of pairs of simplices. */
#include <stdint.h>
#include <string.h>

static const double ON_FACET = 1e-9; /* Smaller barycentric coordinates are the round-off of a shared vertex. */

/* A part of the first simplex. Each vertex has its barycentric coordinates in the second one, and then its position. */
typedef struct { double vertices[4][7]; } Part;

/* Adds the share and the first moment of what lies inside the facets from `facet` on. */
static void clip(int count, int facet, const Part *part, double share, double *sums) {
  for (; facet < count; facet++) {
    int in = -1, out = -1;
    for (int v = 0; v < count; v++) {
      if (part->vertices[v][facet] > ON_FACET) in = v;
      if (part->vertices[v][facet] < -ON_FACET) out = v;
    }
    if (out < 0) continue;
    if (in < 0) return;
    /* Cutting one edge where it crosses the facet gives two simplices. */
    const double *a = part->vertices[in], *b = part->vertices[out];
    double along = a[facet] / (a[facet] - b[facet]);
    Part near = *part, far = *part;
    for (int k = 0; k < 7; k++) near.vertices[out][k] = far.vertices[in][k] = a[k] + along * (b[k] - a[k]);
    clip(count, facet, &near, share * along, sums);
    clip(count, facet, &far, share * (1 - along), sums);
    return;
  }
  sums[0] += share;
  for (int v = 0; v < count; v++)
    for (int k = 0; k < 3; k++) sums[1 + k] += share * part->vertices[v][4 + k] / count;
}

/* For each pair: the share of the source that lies in the target, and its first moment about the source's centroid.
 * `arms` lead from there to the vertices. `duals` give a point's barycentric coordinates from the target's centroid. */
void overlaps(int64_t pairs, int64_t count, const int64_t *sources, const int64_t *targets, const double *arms,
              const double *offsets, const double *duals, double *restrict sums) {
  for (int64_t p = 0; p < pairs; p++) {
    Part part = {0};
    for (int v = 0; v < count; v++) {
      const double *arm = arms + 3 * (sources[p] * count + v);
      memcpy(part.vertices[v] + 4, arm, 3 * sizeof(double));
      for (int f = 0; f < count; f++) {
        const double *dual = duals + 3 * (targets[p] * count + f);
        part.vertices[v][f] = 1.0 / count;
        for (int k = 0; k < 3; k++) part.vertices[v][f] += dual[k] * (arm[k] + offsets[3 * p + k]);
      }
    }
    clip(count, 0, &part, 1, sums + 4 * p);
  }
}
